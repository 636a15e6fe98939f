//! An explicit hint wins.

use super::*;
use crate::fixtures::*;
use livesample_tests::Cluster;

/// Hooks into the planner as pg_hint_plan does, which few distributions package. It follows no hint.
const HINTER: &str = r#"
#include "postgres.h"
#include "fmgr.h"
#include "optimizer/paths.h"
#include "optimizer/planner.h"
#include "utils/guc.h"
PG_MODULE_MAGIC;
static bool is_enabled = true;
static planner_hook_type next_plan;
static join_search_hook_type next_search;
static PlannedStmt *plan(Query *query, const char *text, int options, ParamListInfo values) {
    int level = text && strstr(text, "/*+") ? NewGUCNestLevel() : 0;
    PlannedStmt *made = (next_plan ? next_plan : standard_planner)(query, text, options, values);
    if (level) AtEOXact_GUC(true, level);
    return made;
}
static RelOptInfo *search(PlannerInfo *root, int levels, List *inputs) {
    return (next_search ? next_search : standard_join_search)(root, levels, inputs);
}
void _PG_init(void) {
    DefineCustomBoolVariable("pg_hint_plan.enable_hint", "", NULL, &is_enabled, true, PGC_USERSET, 0, NULL, NULL, NULL);
    next_plan = planner_hook, planner_hook = plan;
    next_search = join_search_hook, join_search_hook = search;
}
"#;

#[test]
fn a_hinted_statement_keeps_its_plan_whichever_library_is_loaded_first() {
    let mut cluster = Cluster::start();
    let library = build_library(&cluster, HINTER);
    create_sampled(&mut cluster.connect(), "t", 4000, 4000);
    for order in ["{},pg_livesample", "pg_livesample,{}"] {
        let libraries = order.replace("{}", &library);
        cluster.configure(&[&format!("shared_preload_libraries = '{libraries}'")]);
        cluster.restart();
        let mut db = cluster.connect();
        db.assert_heals("t");
        let query = "SELECT * FROM t a JOIN t b USING (id) WHERE a.v + 0 = 3";
        assert_corrected(&mut db, query, 1.1);
        let hinted = format!("/*+ Rows(a b #5) */ {query}");
        assert_eq!(db.estimate(&hinted), stock_estimate(&mut db, query));
        assert_eq!(
            notes(&mut db, &format!("EXPLAIN {hinted}")),
            ["not used, as pg_hint_plan has hints for the statement"]
        );
    }
}
