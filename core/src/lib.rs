//! The sampling algorithms.
