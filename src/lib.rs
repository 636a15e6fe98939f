//! Live, uniform samples of tables for the PostgreSQL planner.
