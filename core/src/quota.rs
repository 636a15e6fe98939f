//! Keeping one role from taking all of an arena.
//!
//! Each sample has an account, and a role's use is the sum of its accounts. So a sample changes hands by storing one word.

use crate::Word;

/// Stands for the roles that have no limit.
pub const EXEMPT: u32 = 0;

/// What one sample takes, and who pays for it.
#[derive(Default)]
pub struct Account {
    role: Word,
    /// Guarded by the arena's lock.
    pub(crate) bytes: Word,
}

impl Account {
    pub fn role(&self) -> u32 {
        self.role.get() as u32
    }

    pub fn assign(&self, role: u32) {
        self.role.set(role.into());
    }

    pub fn bytes(&self) -> usize {
        self.bytes.get() as usize
    }
}

pub struct Quotas<'a> {
    pub accounts: &'a [Account],
    /// The share of the arena, and of the accounts, that one role may have.
    pub share: fn() -> f64,
}

impl Quotas<'_> {
    fn of(&self, role: u32) -> impl Iterator<Item = &Account> {
        self.accounts.iter().filter(move |account| account.role() == role)
    }

    /// Whether the role may have one more account.
    pub fn admits(&self, role: u32) -> bool {
        role == EXEMPT || (self.of(role).count() + 1) as f64 <= self.accounts.len() as f64 * (self.share)()
    }

    /// Whether the role may have `bytes` more of `total`, of which all roles together have `used`.
    pub(crate) fn allows(&self, role: u32, bytes: usize, used: usize, total: f64) -> bool {
        let is_within = |used: usize| (used + bytes) as f64 <= total * (self.share)();
        // The accounts are only summed once the arena is full enough for the answer to be no.
        role == EXEMPT || is_within(used) || is_within(self.of(role).map(Account::bytes).sum())
    }
}
