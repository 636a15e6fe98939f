//! The designs that the shipped ones are measured against.

pub mod variants;
