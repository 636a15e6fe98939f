//! Seeded random histories of writes, savepoints and DDL. The model is the table itself.

use rand::prelude::*;

use crate::fixtures::*;

const STEPS: i32 = 250;

fn random_statement(rng: &mut SmallRng, step: i32, size: i32, depth: &mut u32) -> String {
    let some = format!("id % {} = {}", rng.random_range(2..9), rng.random_range(0..2));
    let (sql, new_depth) = match (rng.random_range(0..40), *depth) {
        (0..10, _) => (insert("t", step * 100, step * 100 + rng.random_range(0..60)), *depth),
        (10..16, _) => (format!("UPDATE t SET v = v + 1 WHERE {some}"), *depth),
        (16..21, _) => (format!("DELETE FROM t WHERE {some}"), *depth),
        (21, _) => ("TRUNCATE t".into(), *depth),
        (22, _) => ("CLUSTER t USING t_pkey".into(), *depth),
        (23, _) => (format!("ALTER TABLE t ALTER v TYPE int{}", [4, 8][rng.random_range(0..2)]), *depth),
        (24, _) => ("ALTER TABLE t DROP IF EXISTS extra, ADD extra int DEFAULT 1".into(), *depth),
        (25, _) => ("SELECT sample_rebuild('t')".into(), *depth),
        (26, _) => ("SELECT sample_recompress('t')".into(), *depth),
        (27, _) => (format!("SELECT sample_disable('t'); SELECT sample_enable('t', {size})"), *depth),
        (28, 0) => ("VACUUM t".into(), 0),
        (_, 0) => ("BEGIN".into(), 1),
        (28..33, _) => ("SAVEPOINT s".into(), *depth + 1),
        (33..35, 2..) => ("RELEASE s".into(), *depth - 1),
        (35..37, 2..) => ("ROLLBACK TO s".into(), *depth),
        (37, _) => ("ROLLBACK".into(), 0),
        _ => ("COMMIT".into(), 0),
    };
    *depth = new_depth;
    sql
}

#[test]
fn the_sample_is_exact_after_every_step() {
    let (_cluster, mut db) = server(&[NEVER_REFILL]);
    for (seed, size) in [(1, 20_000), (2, 20_000), (3, 16), (4, 100)] {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut depth = 0;
        create_sampled(&mut db, "t", 50, size);
        for step in 1..=STEPS {
            let sql = random_statement(&mut rng, step, size, &mut depth);
            println!("seed {seed}, step {step}: {sql}");
            db.run(&sql);
            if size > STEPS * 60 { assert_complete(&mut db, "t") } else { assert_current(&mut db, "t") }
        }
        db.run("ROLLBACK; DROP TABLE t");
    }
}
