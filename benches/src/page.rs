//! The pages that the results go to. Only what lies between a section's markers is generated.

use crate::plot::{self, Panel};
use livesample_tests::pg_config;
use std::fs;
use std::path::{Path, PathBuf};

const PAGES: [&str; 2] = ["benchmarks.md", "experiments.md"];
const PLOTS: &str = "plots";

pub struct Page {
    directory: PathBuf,
    quick: bool,
}

impl Page {
    /// A quick run's figures are too rough to keep, so they go to a copy of the pages, beside this program.
    pub fn open(quick: bool) -> Page {
        let docs = Path::new(env!("CARGO_MANIFEST_DIR")).with_file_name("docs");
        let copy = std::env::current_exe().expect("a path").with_file_name("quick-bench");
        let page = Page { directory: if quick { copy } else { docs.clone() }, quick };
        fs::create_dir_all(page.directory.join(PLOTS)).expect("a writable directory");
        if quick {
            for name in PAGES {
                fs::copy(docs.join(name), page.directory.join(name)).expect(name);
            }
        }
        page
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// Chooses a size or a number of repetitions.
    pub fn effort<T>(&self, quick: T, full: T) -> T {
        if self.quick { quick } else { full }
    }

    /// Writes a plot, and returns the Markdown that shows it.
    pub fn plot(&self, name: &str, caption: &str, panels: &[Panel]) -> String {
        let path = format!("{PLOTS}/{name}.svg");
        fs::write(self.directory.join(&path), plot::svg(panels)).expect("a writable directory");
        format!("![{caption}]({path})\n")
    }

    pub fn fill(&self, section: &str, markdown: &str) {
        let begin = format!("<!-- begin {section} -->\n");
        let end = format!("<!-- end {section} -->");
        let pages =
            PAGES.map(|name| self.directory.join(name)).map(|path| (fs::read_to_string(&path).expect("a page"), path));
        let found = pages.iter().find_map(|(page, path)| Some((page.split_once(&begin)?, path)));
        let ((before, rest), path) = found.unwrap_or_else(|| panic!("no page has {begin}"));
        let (_, after) = rest.split_once(&end).unwrap_or_else(|| panic!("{} lacks {end}", path.display()));
        // Sections can be measured one by one, so each says where it was.
        let origin = format!("`make bench ARGS={section}` on {}", machine());
        fs::write(path, format!("{before}{begin}{markdown}\n<sub>{origin}.</sub>\n{end}{after}"))
            .expect("a writable page");
    }
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

fn machine() -> String {
    let cpuinfo = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let vectors = [("avx512bw", " with AVX-512"), ("avx2", " with AVX2")].into_iter().find(|it| cpuinfo.contains(it.0));
    let server = pg_config(&["--version"]);
    let server: Vec<&str> = server.split_whitespace().take(2).collect();
    let model = model.map_or(std::env::consts::ARCH, |it| it.1);
    let vectors = vectors.map_or("", |it| it.1);
    format!("{} cores of {model}{vectors}, {}", cores(), server.join(" "))
}
