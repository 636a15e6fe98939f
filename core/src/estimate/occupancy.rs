//! How full the pages or leaves are that a sample has met.

/// The mean of those that had any row. Empty ones already show in how few draws have found one.
#[derive(Clone, Copy, Default)]
pub struct Occupancy {
    sum: f64,
    count: f64,
}

impl Occupancy {
    /// Notes a unit that had this share of the rows that it could have.
    pub fn note(&mut self, share: f64) {
        if share > 0.0 {
            self.sum += share.min(1.0);
            self.count += 1.0;
        }
    }

    pub fn mean(self) -> f64 {
        if self.count > 0.0 { self.sum / self.count } else { 1.0 }
    }
}
