//! What the labels say. They are all that a dump holds of a sampled table, so their texts stay as they are.

use crate::pg::label::Labelled;
use crate::pg::relation::Attno;
use crate::pg::{Oid, Relation};
use livesample_core::sample::MAX_CAPACITY;

const SKETCHED: &str = "sketched";
const SIZE: &str = "size=";
const INHERITED: &str = ", inherited";

#[derive(Clone, Copy, PartialEq)]
pub enum Label {
    /// `inherited` if only because a parent is.
    Sampled {
        size: usize,
        inherited: bool,
    },
    Sketched(Attno),
}

impl Label {
    pub fn parse(on: Labelled, text: &str) -> Option<Label> {
        if on.column != 0 {
            return (on.column > 0 && text == SKETCHED).then_some(Label::Sketched(on.column));
        }
        let own = text.strip_suffix(INHERITED);
        let size = own.unwrap_or(text).strip_prefix(SIZE)?.parse().ok()?;
        (1..=MAX_CAPACITY).contains(&size).then_some(Label::Sampled { size, inherited: own.is_some() })
    }

    pub fn place(self, relation: Oid) -> Labelled {
        match self {
            Label::Sampled { .. } => Labelled { relation, column: 0 },
            Label::Sketched(column) => Labelled { relation, column },
        }
    }

    pub fn write(self, relation: &Relation) {
        let text = match self {
            Label::Sampled { size, inherited } => format!("{SIZE}{size}{}", if inherited { INHERITED } else { "" }),
            Label::Sketched(_) => SKETCHED.into(),
        };
        self.place(relation.oid()).set(Some(&text));
    }
}
