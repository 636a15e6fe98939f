//! A statement's text without its constants, and its identifier.

use livesample_core::statement_text::{MAX_BYTES, StatementText};

fn normalized(text: &str) -> String {
    String::from_utf8(StatementText::new(text.as_bytes(), false).normalized()).unwrap()
}

fn id(text: &str) -> i64 {
    StatementText::new(text.as_bytes(), false).id().unwrap()
}

#[test]
fn no_constant_or_comment_is_left() {
    for constant in [
        "'x'",
        "'x''x'",
        "'x\\'",
        "E'x\\'x'",
        "U&'x'",
        "B'1'",
        "$$x'x$$",
        "$a$x$$x$a$",
        "'x'\n'x'",
        "1.5e-7",
        ".5",
        "0x1F",
    ] {
        let text = format!("SELECT {constant} /* x /* x */ x */ FROM \"t'1\" -- x\nWHERE a1 = $1 GROUP BY 1;");
        assert_eq!(normalized(&text), "SELECT $2 FROM \"t'1\" WHERE a1 = $1 GROUP BY 1", "{constant}");
    }
    assert_eq!(StatementText::new(b"SELECT 'x\\'x', a", true).normalized(), b"SELECT $1, a");
}

#[test]
fn any_cut_of_a_text_is_read_and_a_long_one_keeps_both_ends() {
    let text = "SELECT E'a\\'', $é$ $é$, \"é\", 1e+ /* */ $1 --".as_bytes();
    assert!((1..text.len()).all(|end| StatementText::new(&text[..end], false).normalized().starts_with(b"S")));
    let long = normalized(&format!("SELECT {} a FROM t", "ééé, ".repeat(1000)));
    assert!(long.len() <= MAX_BYTES && long.starts_with("SELECT é") && long.ends_with("a FROM t"));
}

#[test]
fn all_forms_of_a_statement_share_an_identifier_that_never_changes() {
    for form in [
        "SELECT a FROM t WHERE b IN (1) AND c = 'x'",
        "select a from t where b in (-1, 2, $1) and c=$2; -- note",
        "PREPARE q (int, text) AS SELECT a FROM t WHERE b IN ($1) AND c = $2",
        "EXPLAIN (ANALYZE) CREATE TABLE u WITH (fillfactor = 50) AS SELECT a FROM t WHERE b IN (1) AND c = ''",
        "DECLARE c CURSOR WITH HOLD FOR SELECT a FROM t WHERE b IN (1) AND c = 'y'",
    ] {
        assert_eq!(id(form), 2552410080516862130, "{form}");
    }
    assert_ne!(id("SELECT a, b FROM t ORDER BY 1"), id("SELECT a, b FROM t ORDER BY 2"));
    assert_ne!(id("TABLE \"T\""), id("TABLE \"t\""));
}
