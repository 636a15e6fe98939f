//! A statement's text without its constants and comments, and an identifier that all its forms share.
//!
//! The server's own scanner raises errors and notices, which planning must not. This one knows only where tokens end.

use std::borrow::Cow;

/// The most of a text that is kept, and of that its beginning. A long select list says less than the clauses after it.
pub const MAX_BYTES: usize = 1024;
const HEAD_BYTES: usize = 256;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    /// A keyword or a name without quotes.
    Word,
    Constant,
    Parameter,
    /// A quoted name, or one character of punctuation.
    Other,
}

#[derive(Clone, Copy)]
struct Token<'a> {
    kind: Kind,
    bytes: &'a [u8],
    follows_space: bool,
}

impl Token<'_> {
    fn is(&self, texts: &[&str]) -> bool {
        texts.iter().any(|text| self.bytes.eq_ignore_ascii_case(text.as_bytes()))
    }

    fn is_value(&self) -> bool {
        matches!(self.kind, Kind::Constant | Kind::Parameter)
    }
}

pub struct StatementText<'a>(Vec<Token<'a>>);

impl<'a> StatementText<'a> {
    /// The text is in a server's encoding. `has_escapes` is whether a backslash is special in ordinary strings.
    pub fn new(mut text: &'a [u8], has_escapes: bool) -> Self {
        let mut tokens: Vec<Token> = Vec::new();
        let mut is_position = false;
        while let space = space_length(text)
            && space < text.len()
        {
            let (mut kind, length) = token(&text[space..], has_escapes);
            let bytes;
            (bytes, text) = text[space..].split_at(length.min(text.len() - space));
            // The numbers of `GROUP BY 1, 2` name columns.
            let follows_list = tokens.last().is_some_and(|last| last.is(&["by"]) || is_position && last.is(&[","]));
            if bytes != b"," {
                is_position = follows_list && length <= 2 && bytes.iter().all(u8::is_ascii_digit);
                kind = if is_position { Kind::Other } else { kind };
            }
            tokens.push(Token { kind, bytes, follows_space: space > 0 });
        }
        tokens.pop_if(|last| last.is(&[";"]));
        let explained = tokens.first().is_some_and(|first| first.is(&["explain"])).then(|| query_start(&tokens));
        StatementText(tokens.split_off(explained.unwrap_or(0)))
    }

    /// The same for literals and parameters, for lists of any length, and inside PREPARE, DECLARE or CREATE TABLE AS.
    /// Users store it, so it must never change.
    pub fn id(&self) -> Option<i64> {
        const FNV_BASIS: u64 = 0xcbf2_9ce4_8422_2325;
        const FNV_PRIME: u64 = 0x0100_0000_01b3;
        let is_wrapped = self.0.first()?.is(&["prepare", "declare", "create"]);
        let mut kept: Vec<Token> = Vec::new();
        for token in &self.0[if is_wrapped { query_start(&self.0) } else { 0 }..] {
            kept.pop_if(|sign| token.is_value() && sign.is(&["-"]));
            match kept[..] {
                [.., value, comma] if token.is_value() && comma.is(&[","]) && value.is_value() => _ = kept.pop(),
                _ => kept.push(*token),
            }
        }
        let bytes = kept.iter().flat_map(|token| {
            let fold = |byte: &u8| if token.kind == Kind::Word { byte.to_ascii_lowercase() } else { *byte };
            if token.is_value() { &b"?"[..] } else { token.bytes }.iter().map(fold).chain([b' '])
        });
        Some(bytes.fold(FNV_BASIS, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(FNV_PRIME)) as i64)
    }

    /// As in pg_stat_statements, constants are numbered on from the last parameter. It has [`MAX_BYTES`] at most.
    pub fn normalized(&self) -> Vec<u8> {
        let parameters = self.0.iter().filter(|token| token.kind == Kind::Parameter);
        let numbers = parameters.filter_map(|token| str::from_utf8(&token.bytes[1..]).ok()?.parse::<u32>().ok());
        let mut number = u64::from(numbers.max().unwrap_or(0));
        let mut text = Vec::new();
        for token in &self.0 {
            text.extend((token.follows_space && !text.is_empty()).then_some(b' '));
            number += u64::from(token.kind == Kind::Constant);
            let constant = || Cow::Owned(format!("${number}").into_bytes());
            text.extend(&*if token.kind == Kind::Constant { constant() } else { Cow::Borrowed(token.bytes) });
        }
        shortened(text)
    }
}

/// It is cut only beside an ASCII byte, which is never part of a longer character.
fn shortened(text: Vec<u8>) -> Vec<u8> {
    const GAP: &[u8] = b" ... ";
    if text.len() <= MAX_BYTES {
        return text;
    }
    let (head, tail) = (&text[..HEAD_BYTES], &text[text.len() - (MAX_BYTES - HEAD_BYTES - GAP.len())..]);
    let head = &head[..head.iter().rposition(u8::is_ascii).map_or(0, |last| last + 1)];
    let tail = &tail[tail.iter().position(u8::is_ascii).unwrap_or(tail.len())..];
    [head, GAP, tail].concat()
}

/// Where the query begins that a statement such as PREPARE holds, or 0.
fn query_start(tokens: &[Token]) -> usize {
    let starts = |pair: &[Token]| {
        pair[0].is(&["select", "insert", "update", "delete", "merge", "values"])
            || pair[0].is(&["with"]) && !pair[1].is(&["(", "hold"])
    };
    tokens.windows(2).position(starts).unwrap_or(0)
}

/// The white space and comments at the start.
fn space_length(text: &[u8]) -> usize {
    let (mut at, mut depth) = (0, 0);
    while at < text.len() {
        at += match text[at..] {
            [b'/', b'*', ..] => {
                depth += 1;
                2
            }
            [b'*', b'/', ..] if depth > 0 => {
                depth -= 1;
                2
            }
            [b'-', b'-', ..] if depth == 0 => run(&text[at..], |byte| !b"\n\r".contains(&byte)),
            [byte, ..] if depth > 0 || byte <= b' ' => 1,
            _ => break,
        };
    }
    at
}

fn run(text: &[u8], goes_on: impl Fn(u8) -> bool) -> usize {
    text.iter().position(|&byte| !goes_on(byte)).unwrap_or(text.len())
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_' || !byte.is_ascii()
}

/// The kind and length of the token at the start. One that is not closed may reach past the end.
fn token(text: &[u8], has_escapes: bool) -> (Kind, usize) {
    let string = |prefix: usize, has_escapes| (Kind::Constant, prefix + string_length(&text[prefix..], has_escapes));
    match text {
        [b'\'', ..] => string(0, has_escapes),
        [b'e' | b'E', b'\'', ..] => string(1, true),
        [b'n' | b'N', b'\'', ..] => string(1, has_escapes),
        [b'b' | b'B' | b'x' | b'X', b'\'', ..] => string(1, false),
        [b'u' | b'U', b'&', b'\'', ..] => string(2, false),
        [b'"', rest @ ..] => (Kind::Other, 2 + run(rest, |byte| byte != b'"')),
        [b'$', b'0'..=b'9', ..] => (Kind::Parameter, 1 + run(&text[1..], |byte| byte.is_ascii_digit())),
        [b'$', rest @ ..] if rest.get(run(rest, is_in_name)) == Some(&b'$') => {
            let (tag, body) = text.split_at(run(rest, is_in_name) + 2);
            (Kind::Constant, 2 * tag.len() + body.windows(tag.len()).position(|it| it == tag).unwrap_or(body.len()))
        }
        [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => {
            let is_sign = |pair: &[u8]| b"eE".contains(&pair[0]) && b"+-".contains(&pair[1]);
            let ends = |pair: &[u8]| !is_in_name(pair[1]) && pair[1] != b'.' && !is_sign(pair);
            (Kind::Constant, text.windows(2).position(ends).map_or(text.len(), |last| last + 1))
        }
        [first, ..] if is_in_name(*first) => (Kind::Word, run(text, |byte| is_in_name(byte) || byte == b'$')),
        _ => (Kind::Other, 1),
    }
}

/// A string goes on after two quotes, and in the next quotes if only a line's end comes between.
fn string_length(text: &[u8], has_escapes: bool) -> usize {
    let mut at = 1;
    while let Some(&byte) = text.get(at) {
        at += if has_escapes && byte == b'\\' { 2 } else { 1 };
        if byte == b'\'' {
            let next = at + space_length(&text[at..]);
            if text.get(next) != Some(&b'\'') {
                break;
            }
            at = next + 1;
        }
    }
    at
}
