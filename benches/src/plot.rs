//! Line charts as SVG: panels side by side, and then one legend.

/// Okabe and Ito's palette, which the colour-blind can tell apart.
const COLOURS: [&str; 6] = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#777777", "#e69f00"];
const WIDTH: f64 = 300.0;
const HEIGHT: f64 = 244.0;
const LEGEND_WIDTH: f64 = 190.0;
/// The edges of a panel's chart.
const LEFT: f64 = 48.0;
const RIGHT: f64 = WIDTH - 18.0;
const TOP: f64 = 30.0;
const BOTTOM: f64 = HEIGHT - 40.0;

pub struct Panel {
    pub title: String,
    pub x_title: &'static str,
    /// Evenly spaced.
    pub x_labels: Vec<String>,
    pub logarithmic: bool,
    /// A name, and a figure for each label. The first panel's lines make the legend.
    pub lines: Vec<(&'static str, Vec<f64>)>,
}

impl Panel {
    fn y_ticks(&self) -> Vec<f64> {
        let figures = || self.lines.iter().flat_map(|line| line.1.iter().copied());
        let low = figures().fold(f64::INFINITY, f64::min);
        let high = figures().fold(f64::MIN_POSITIVE, f64::max);
        if self.logarithmic {
            return (low.log10().floor() as i32..=high.log10() as i32 + 1).map(|power| 10f64.powi(power)).collect();
        }
        let unit = 10f64.powf((high / 6.0).log10().floor());
        let step = [1.0, 2.0, 5.0].map(|times| times * unit).into_iter().find(|step| high / step <= 6.0);
        let step = step.unwrap_or(10.0 * unit);
        (0..=(high / step).ceil() as u32).map(|tick| f64::from(tick) * step).collect()
    }

    fn draw(&self) -> String {
        let ticks = self.y_ticks();
        let scale = |figure: f64| if self.logarithmic { figure.log10() } else { figure };
        let low = scale(ticks[0]);
        let high = scale(ticks[ticks.len() - 1]);
        let y = |figure| BOTTOM - (BOTTOM - TOP) * (scale(figure) - low) / (high - low);
        let x = |at: usize| LEFT + (RIGHT - LEFT) * at as f64 / (self.x_labels.len() - 1) as f64;
        let middle = LEFT.midpoint(RIGHT);
        let mut svg = text(middle, 18.0, "middle", &self.title) + &text(middle, BOTTOM + 32.0, "middle", self.x_title);
        for &tick in &ticks {
            svg += &format!("<path d='M{LEFT} {:.1}H{RIGHT}' stroke='#ddd'/>\n", y(tick));
            svg += &text(LEFT - 5.0, y(tick) + 4.0, "end", &(tick as f32).to_string());
        }
        for (at, label) in self.x_labels.iter().enumerate() {
            svg += &text(x(at), BOTTOM + 15.0, "middle", label);
        }
        for ((_, figures), colour) in self.lines.iter().zip(COLOURS) {
            let points: String =
                figures.iter().enumerate().map(|(at, &figure)| format!("{:.1},{:.1} ", x(at), y(figure))).collect();
            svg += &format!("<polyline points='{points}' fill='none' stroke='{colour}' stroke-width='2'/>\n");
        }
        svg
    }
}

fn text(x: f64, y: f64, anchor: &str, words: &str) -> String {
    format!("<text x='{x:.1}' y='{y:.1}' text-anchor='{anchor}'>{words}</text>\n")
}

pub fn svg(panels: &[Panel]) -> String {
    let legend = WIDTH * panels.len() as f64;
    let width = legend + LEGEND_WIDTH;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{HEIGHT}' font-family='sans-serif' \
         font-size='11'>\n<rect width='100%' height='100%' fill='white'/>\n"
    );
    for (number, panel) in panels.iter().enumerate() {
        svg += &format!("<g transform='translate({})'>\n{}</g>\n", WIDTH * number as f64, panel.draw());
    }
    for (row, ((name, _), colour)) in panels[0].lines.iter().zip(COLOURS).enumerate() {
        let y = TOP + 18.0 * row as f64;
        svg += &format!("<path d='M{legend} {y}h16' stroke='{colour}' stroke-width='2'/>\n");
        svg += &text(legend + 20.0, y + 4.0, "start", name);
    }
    svg + "</svg>\n"
}
