//! A map of fixed size that can live in shared memory.

/// The last few entries that were stored, the newest first.
#[derive(Clone, Copy)]
pub struct Recent<T, const N: usize>([Option<(u64, T)>; N]);

impl<T: Copy, const N: usize> Default for Recent<T, N> {
    fn default() -> Self {
        Recent([None; N])
    }
}

impl<T: Copy, const N: usize> Recent<T, N> {
    pub fn get(&self, key: u64) -> Option<T> {
        self.0.iter().flatten().find(|entry| entry.0 == key).map(|entry| entry.1)
    }

    pub fn set(&mut self, key: u64, value: T) {
        let replaced = self.0.iter().position(|entry| entry.is_some_and(|entry| entry.0 == key)).unwrap_or(N - 1);
        self.0[..=replaced].rotate_right(1);
        self.0[0] = Some((key, value));
    }

    pub fn values(&self) -> impl Iterator<Item = T> {
        self.0.iter().flatten().map(|entry| entry.1)
    }
}
