//! `bench [--quick] [section]...` measures the sections of `docs/benchmarks.md` and `docs/experiments.md`, all of them
//! if none is named.
//!
//! To add one, write a function that returns its Markdown, list it in [`sections::ALL`], and put its two markers in
//! one of the pages.

mod counted;
mod figures;
mod page;
mod plot;
mod processor_time;
mod sections;
mod servers;
mod side_by_side;
mod simulated_fleet;
mod stats_ceb;
mod tpcds;
mod tpch;

use page::Page;
use std::process::ExitCode;
use std::time::Instant;

fn main() -> ExitCode {
    let mut names: Vec<String> = std::env::args().skip(1).collect();
    let quick = names.extract_if(.., |name| name == "--quick").count() > 0;
    let known: Vec<&str> = sections::ALL.iter().map(|section| section.0).collect();
    if let Some(name) = names.iter().find(|name| !known.contains(&name.as_str())) {
        eprintln!("There is no section {name}. Usage: bench [--quick] [{}]...", known.join("|"));
        return ExitCode::FAILURE;
    }
    let page = Page::open(quick);
    for (name, measure) in sections::ALL {
        if names.is_empty() || names.iter().any(|wanted| wanted == name) {
            println!("## {name}\n");
            let start = Instant::now();
            let markdown = measure(&page);
            println!("{markdown}\nThat took {:.0} s.\n", start.elapsed().as_secs_f64());
            if !markdown.is_empty() {
                page.fill(name, &markdown);
            }
        }
    }
    println!("Written to {}", page.directory().display());
    ExitCode::SUCCESS
}
