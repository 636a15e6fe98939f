//! What EXPLAIN says of a plan, in its JSON form.

use std::fmt::{self, Display};

use serde_json::Value;

const ESTIMATES: [&str; 5] = ["Startup Cost", "Total Cost", "Plan Rows", "Plan Width", "Planned Partitions"];
const REMOVED_ROWS: [&str; 3] =
    ["Rows Removed by Filter", "Rows Removed by Join Filter", "Rows Removed by Index Recheck"];
const BUFFERS: [&str; 4] = ["Shared Hit Blocks", "Shared Read Blocks", "Temp Read Blocks", "Temp Written Blocks"];
const NAMES: [&str; 6] = ["Strategy", "Join Type", "Subplan Name", "Relation Name", "Alias", "Index Name"];
const CONDITIONS: [&str; 6] = ["Index Cond", "Recheck Cond", "Hash Cond", "Merge Cond", "Join Filter", "Filter"];

pub struct Plan {
    top: Value,
    pub has_jit: bool,
}

impl Plan {
    pub fn parse(json: &str) -> Self {
        let mut explained: Value = serde_json::from_str(json).expect("EXPLAIN's JSON");
        Self { top: explained[0]["Plan"].take(), has_jit: !explained[0]["JIT"].is_null() }
    }

    /// Whether two plans that were not run differ in nothing but their estimates.
    pub fn is_same_as(&self, other: &Plan) -> bool {
        without_estimates(self.top.clone()) == without_estimates(other.top.clone())
    }

    pub fn is_parallel(&self) -> bool {
        nodes(&self.top).iter().any(|node| node.get("Workers Planned").is_some())
    }

    /// The buffers that a run touched, plus the rows that each node returned or removed. A loop without rows counts as
    /// one row.
    pub fn work(&self) -> f64 {
        let rows = |node: &Value| (number(node, "Actual Rows") + removed_rows(node)).max(1.0);
        let all_rows: f64 = nodes(&self.top).iter().map(|node| rows(node) * number(node, "Actual Loops")).sum();
        // A node's buffers include those of the nodes below it.
        all_rows + buffers(&self.top)
    }
}

fn number(node: &Value, key: &str) -> f64 {
    node[key].as_f64().unwrap_or(0.0)
}

fn removed_rows(node: &Value) -> f64 {
    REMOVED_ROWS.iter().map(|key| number(node, key)).sum()
}

fn buffers(node: &Value) -> f64 {
    BUFFERS.iter().map(|key| number(node, key)).sum()
}

fn children(node: &Value) -> &[Value] {
    node["Plans"].as_array().map_or(&[], Vec::as_slice)
}

fn nodes(top: &Value) -> Vec<&Value> {
    [top].into_iter().chain(children(top).iter().flat_map(nodes)).collect()
}

fn without_estimates(mut node: Value) -> Value {
    let fields = node.as_object_mut().expect("a plan node");
    fields.retain(|key, _| !ESTIMATES.contains(&key.as_str()));
    if let Some(Value::Array(children)) = fields.get_mut("Plans") {
        for child in children {
            *child = without_estimates(child.take());
        }
    }
    node
}

impl Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write_node(f, &self.top, 2)
    }
}

fn write_node(f: &mut fmt::Formatter, node: &Value, indent: usize) -> fmt::Result {
    let parallel = if node["Parallel Aware"] == true { "Parallel " } else { "" };
    write!(f, "{:indent$}{parallel}{}", "", node["Node Type"].as_str().unwrap_or_default())?;
    for name in NAMES.iter().filter_map(|key| node[key].as_str()) {
        write!(f, " {name}")?;
    }
    write!(f, " (cost={}..{} rows={})", node["Startup Cost"], node["Total Cost"], node["Plan Rows"])?;
    if let Some(loops) = node.get("Actual Loops") {
        let rows = &node["Actual Rows"];
        write!(f, " (actual rows={rows} removed={} loops={loops} buffers={})", removed_rows(node), buffers(node))?;
    }
    for key in CONDITIONS {
        if let Some(condition) = node[key].as_str() {
            write!(f, " {key}: {condition:.160}")?;
        }
    }
    writeln!(f)?;
    children(node).iter().try_for_each(|child| write_node(f, child, indent + 2))
}
