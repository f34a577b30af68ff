//! Line charts over the nights, side by side in one SVG.

const WIDTH: f64 = 420.0;
const HEIGHT: f64 = 230.0;
const LEFT: f64 = 55.0;
const RIGHT: f64 = 15.0;
const ABOVE: f64 = 45.0;
const BELOW: f64 = 35.0;
const COLUMNS: usize = 2;

pub struct Chart {
    pub title: &'static str,
    pub lines: Vec<Line>,
}

pub struct Line {
    pub name: &'static str,
    pub colour: &'static str,
    /// One for each night.
    pub values: Vec<f64>,
}

pub fn svg(charts: &[Chart]) -> String {
    let width = WIDTH * COLUMNS as f64;
    let height = HEIGHT * charts.len().div_ceil(COLUMNS) as f64;
    let mut page = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {height}' font-family='sans-serif' \
         font-size='11'>\n<rect width='100%' height='100%' fill='white'/>\n"
    );

    for (place, chart) in charts.iter().enumerate() {
        let x = WIDTH * (place % COLUMNS) as f64;
        let y = HEIGHT * (place / COLUMNS) as f64;
        page += &format!("<g transform='translate({x} {y})'>\n{}</g>\n", chart.draw());
    }
    page + "</svg>\n"
}

/// The least of 1, 2, 4, 6, 8 or 10 times a power of ten that is at least `value`.
fn round_up(value: f64) -> f64 {
    let power = 10f64.powf(value.max(1.0).log10().floor());
    let steps = [1.0, 2.0, 4.0, 6.0, 8.0].map(|step| step * power);
    steps
        .into_iter()
        .find(|&top| top >= value)
        .unwrap_or(10.0 * power)
}

impl Chart {
    fn draw(&self) -> String {
        let values = self.lines.iter().flat_map(|line| &line.values);
        let top = round_up(values.copied().fold(0.0, f64::max));
        let nights = self
            .lines
            .iter()
            .map(|line| line.values.len())
            .max()
            .unwrap_or(1);
        let x = |night: usize| LEFT + (WIDTH - LEFT - RIGHT) * night as f64 / nights as f64;
        let y = |value: f64| HEIGHT - BELOW - (HEIGHT - ABOVE - BELOW) * value / top;

        let mut parts = vec![format!(
            "<text x='{LEFT}' y='18' font-weight='bold' font-size='13'>{}</text>",
            self.title
        )];
        for value in [0.0, top / 2.0, top] {
            let at = y(value);
            parts.push(format!(
                "<path d='M{LEFT} {at}H{}' stroke='#ddd'/>",
                x(nights)
            ));
            parts.push(format!(
                "<text x='{}' y='{}' text-anchor='end'>{value}</text>",
                LEFT - 6.0,
                at + 4.0
            ));
        }
        for night in [1, nights / 2, nights] {
            let anchor = if night == nights { "end" } else { "middle" };
            parts.push(format!(
                "<text x='{:.0}' y='{}' text-anchor='{anchor}'>night {night}</text>",
                x(night),
                y(0.0) + 16.0
            ));
        }

        for (
            place,
            Line {
                name,
                colour,
                values,
            },
        ) in self.lines.iter().enumerate()
        {
            let point =
                |(night, &value): (usize, &f64)| format!("{:.1},{:.1}", x(night + 1), y(value));
            let points = Vec::from_iter(values.iter().enumerate().map(point)).join(" ");
            parts.push(format!(
                "<polyline points='{points}' fill='none' stroke='{colour}'/>"
            ));
            parts.push(format!(
                "<text x='{}' y='34' fill='{colour}'>{name}</text>",
                LEFT + 115.0 * place as f64
            ));
        }
        parts.join("\n") + "\n"
    }
}
