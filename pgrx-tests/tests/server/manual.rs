//! The SQL examples of the README and the manual run, each page from top to bottom in a new database.

use std::fs;

use livesample_tests::{Cluster, HEALING_TIME, Shard, checkout, output_of};

use crate::fixtures::*;

fn page(name: &str) -> String {
    fs::read_to_string(checkout().join(name)).unwrap()
}

fn examples(name: &str) -> Vec<String> {
    let blocks: Vec<String> =
        page(name).split("```sql\n").skip(1).filter_map(|rest| Some(rest.split_once("```")?.0.into())).collect();
    assert!(!blocks.is_empty(), "{name} has no examples");
    blocks
}

/// Runs a script in one session of a new server.
#[track_caller]
fn run_script(script: String) -> Cluster {
    let mut cluster = Cluster::stopped(&[PG_STAT_STATEMENTS]);
    cluster.resume();
    let script = cluster.write_file("examples.sql", script);
    output_of(cluster.program("psql").args(["--no-psqlrc", "--set=ON_ERROR_STOP=1", "--file"]).arg(script));
    cluster
}

#[track_caller]
fn run_examples(name: &str, setup: &str) -> Cluster {
    run_script(format!("{setup}\n{}", examples(name).concat()))
}

/// What the pages for administrators take for granted.
const SHOP: &str = "
        CREATE TABLE orders AS SELECT g AS id, g % 7 AS tenant, 'new' AS status FROM generate_series(1, 1000) g;";

#[test]
fn the_readme_gives_the_better_plan_that_it_shows() {
    let cluster = run_examples("README.md", "");
    let mut db = cluster.connect();
    let query = "SELECT * FROM unpaid WHERE day = '2026-03-02'";
    let ours = db.plan(query);
    db.run("SET livesample.planner = off");
    let stock = db.plan(query);
    assert_eq!(stock["Node Type"], "Nested Loop");
    assert_eq!(stock["Plans"][0]["Plan Rows"], 1);
    assert_eq!(ours["Node Type"], "Hash Join");
    let orders = ours["Plans"][0]["Plan Rows"].as_f64().unwrap();
    assert!((5000.0..20_000.0).contains(&orders), "{ours}");
}

#[test]
fn the_reference_runs_and_covers_every_function_column_and_setting() {
    let cluster = run_examples("docs/reference.md", "");
    let names: Vec<String> = cluster.connect().column(
        r"SELECT proname::text FROM pg_proc WHERE proname LIKE 'sample\_%'
          UNION SELECT attname FROM pg_attribute WHERE attrelid IN ('sample_status'::regclass, 'sample_health'::regclass,
              'sample_statements'::regclass, 'sample_savings'::regclass)
          UNION SELECT name FROM pg_settings WHERE name LIKE 'livesample.%'",
    );
    let text = page("docs/reference.md");
    let missing: Vec<&String> = names.iter().filter(|name| !text.contains(&format!("`{name}"))).collect();
    assert!(names.len() > 20 && missing.is_empty(), "not in the reference: {missing:?}");
}

#[test]
fn the_recipes_for_operations_run_and_the_last_removes_everything() {
    let cluster = run_examples("docs/operations.md", SHOP);
    assert_eq!(cluster.connect().value::<i64>("SELECT count(*) FROM pg_trigger WHERE tgrelid = 'orders'::regclass"), 0);
}

#[test]
fn the_rollout_works_as_the_roles_that_it_names_through_a_quiet_period_and_a_burst() {
    let mut steps = examples("docs/operations.md").into_iter().filter(|block| block.starts_with("-- As "));
    let mut take_step = |cluster: &Cluster| {
        let step = steps.next().unwrap();
        let role = match step.lines().next().unwrap() {
            "-- As a superuser:" => "NONE",
            "-- As the tables' owner:" => "app",
            "-- As a member of pg_monitor:" => "monitor",
            other => panic!("{other}"),
        };
        let mut db = cluster.connect();
        format!("SET ROLE {role}; {step}").split(';').for_each(|statement| db.run(statement));
        step
    };
    let mut cluster = Cluster::stopped(&[NO_PRELOAD]);
    cluster.resume();
    cluster.connect().run(&format!(
        "CREATE ROLE app; CREATE ROLE monitor IN ROLE pg_monitor; GRANT CREATE ON SCHEMA public TO app; SET ROLE app; {OLD_DAYS}"
    ));
    (0..2).for_each(|_| _ = take_step(&cluster));
    cluster.configure(&["shared_preload_libraries = 'pg_livesample'"]);
    cluster.restart();
    take_step(&cluster);

    let (mut app, mut admin) = (cluster.connect(), cluster.connect());
    app.run(&format!("SET ROLE app; SELECT sample_enable('payments'); PREPARE report (int) AS {}", unpaid("$1")));
    (0..200).for_each(|day| app.run(&unpaid(&(day % 40).to_string())));
    let [total, _] = [(); 2].map(|()| take_step(&cluster));
    assert_eq!(admin.value::<i64>("SELECT count(*) FROM sample_exclusions"), 0);

    app.run(&new_day(2000));
    let report = format!("EXECUTE report ({NEW_DAY})");
    app.run(&report);
    admin.run("SET ROLE monitor");
    let [total, statements, ..] = total.split(';').collect::<Vec<_>>()[..] else { panic!("{total}") };
    assert!(admin.value::<bool>(&format!("SELECT net_saved > 0 FROM ({total}) t")));
    let first: String = admin.value(&format!("SELECT query FROM ({statements}) s LIMIT 1"));
    assert!(first.ends_with(&unpaid("$1")), "{first}");

    take_step(&cluster);
    app.wait_until(HEALING_TIME, "SELECT current_setting('livesample.planner') = 'off'");
    assert_eq!(app.plan(&report)["Plans"][0]["Node Type"], "Nested Loop");
    assert!(steps.next().is_none());
}

#[test]
fn the_memory_query_counts_each_sample_once() {
    let (_cluster, mut db) = server(&["livesample.recompress_threshold = 1"]);
    crate::partitions::create_partitioned(&mut db, 500);
    create_sampled(&mut db, "t", 1000, 100);
    let query = examples("docs/operations.md").into_iter().find(|query| query.contains("sum(bytes)")).unwrap();
    let own = "SELECT pg_size_pretty(sum(bytes)) FROM sample_status WHERE relid <> 'p'::regclass";
    assert_eq!(db.value::<String>(&query), db.value::<String>(own));
}

#[test]
fn the_examples_of_approximate_answers_run() {
    let cluster = run_examples("docs/approximate.md", "");
    let distinct: f64 = cluster.connect().value("SELECT sample_distinct('orders', 'customer')");
    assert!((9500.0..10_500.0).contains(&distinct), "{distinct}");
}

#[test]
fn the_sharded_example_gives_the_estimate_that_it_claims() {
    let shard = Shard::start();
    let blocks = examples("docs/shards.md");
    shard.run("DROP EXTENSION pg_livesample");
    shard.run(&blocks[0]);
    let address = format!("'127.0.0.1', port '{}'", shard.port);
    let script = blocks[1..].concat().replace("'eu.example.com', port '5432'", &address);
    assert!(script.contains(&address), "the example names another server");
    let estimate = run_script(script).connect().estimate("SELECT * FROM sales WHERE city = 7 AND country = 3");
    assert!((3500.0..6500.0).contains(&estimate), "{estimate}");
}
