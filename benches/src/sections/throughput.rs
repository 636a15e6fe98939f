//! The processor time of transactional workloads, against a server without the extension.

use crate::figures::{table, whole};
use crate::page::Page;
use crate::plot::Panel;
use crate::servers;
use crate::side_by_side::{Load, SideBySide};

const CLIENTS: [u32; 3] = [1, 8, 64];

macro_rules! in_a_district {
    ($call:literal) => {
        concat!("\\set d random(0, 79)\n\\set c random(1, 300)\n", $call)
    };
}

const TPC_C_TABLES: &str = include_str!("../../sql/tpcc.sql");

const TPC_C: Load = Load {
    scripts: &[
        (in_a_district!("CALL place_order(:d, :c)"), 45),
        (in_a_district!("CALL pay(:d, :c)"), 43),
        (in_a_district!("CALL order_status(:d, :c)"), 4),
        (in_a_district!("CALL deliver(:d, :c)"), 4),
        (in_a_district!("CALL stock_level(:d, :c)"), 4),
    ],
    prepared: false,
    transactions: 24_000,
    report: None,
};

fn undelivered(second: u32) -> String {
    format!(
        "SELECT carrier, count(*), sum(amount) FROM orders JOIN order_line USING (d, o) JOIN customer USING (d, c)
         WHERE d = {} AND balance < 0 AND delivered IS NULL GROUP BY carrier",
        second * 7 % 80
    )
}

const fn as_text(scripts: &'static [(&'static str, u32)], transactions: u32) -> Load {
    Load { scripts, prepared: false, transactions, report: None }
}

/// A name, the tables and the load.
const WORKLOADS: [(&str, &str, Load); 6] = [
    ("TPC-C style", TPC_C_TABLES, TPC_C),
    ("with reports", TPC_C_TABLES, Load { prepared: true, report: Some(undelivered), ..TPC_C }),
    ("TPC-B", include_str!("../../sql/tpcb.sql"), as_text(&[], 12_800)),
    ("ORM", include_str!("../../sql/orm.sql"), as_text(&[(include_str!("../../sql/scripts/orm.sql"), 1)], 3840)),
    (
        "sysbench style",
        include_str!("../../sql/sysbench.sql"),
        as_text(&[(include_str!("../../sql/scripts/sysbench.sql"), 1)], 3200),
    ),
    ("contention", include_str!("../../sql/contention.sql"), as_text(&[("CALL slide(:client_id)", 1)], 1600)),
];

pub fn measure(page: &Page) -> String {
    let ratios = |servers, load: Load| {
        let servers = SideBySide::new(servers);
        let load = Load { transactions: load.transactions / page.effort(8, 1), ..load };
        (load.transactions, CLIENTS.map(|clients| servers.ratio(&load, clients, clients)))
    };
    let row = |name: &str, (transactions, ratios): (u32, [f64; 3])| {
        format!("{name} | {} | {}", whole(transactions.into()), ratios.map(|ratio| format!("{ratio:.3}")).join(" | "))
    };
    let measured = WORKLOADS.map(|(name, tables, load)| (name, ratios(servers::pair(tables), load)));
    let noise = ratios([(); 2].map(|()| servers::stock(TPC_C_TABLES)), TPC_C);

    let percent_added = |ratios: [f64; 3]| ratios.map(|ratio| 100.0 * (ratio - 1.0).max(0.0)).into();
    let panel = Panel {
        title: "Processor time added, %".into(),
        x_title: "clients",
        x_labels: CLIENTS.map(|clients| clients.to_string()).into(),
        logarithmic: false,
        lines: measured.map(|(name, (_, ratios))| (name, percent_added(ratios))).into(),
    };
    let rows = measured.map(|(name, figures)| row(name, figures));
    format!(
        "{}\n{}",
        page.plot("throughput", "Processor time added to each workload", &[panel]),
        table(
            "workload | transactions | 1 client | 8 clients | 64 clients",
            rows.into_iter().chain([row("TPC-C style, stock against stock", noise)])
        )
    )
}
