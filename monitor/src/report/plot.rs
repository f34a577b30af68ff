//! ε over time, as inline SVG.

use snapshot::{Epsilon, Point, Time};

const LEFT: f64 = 30.0;
const WIDTH: f64 = 230.0;
const TOP: f64 = 6.0;
const HEIGHT: f64 = 56.0;

pub(super) fn epsilon(history: &[Point], (start, end): (Time, Time)) -> String {
    let Some(last) = history.last() else {
        return "<small>no rounds</small>".into();
    };
    let highest = history
        .iter()
        .map(|point| point.epsilon.upper.max(point.epsilon.limit))
        .fold(0.0, f64::max);
    let top = [0.05, 0.2, 0.5]
        .into_iter()
        .find(|&top| highest < top)
        .unwrap_or(1.0);
    let x = |time: Time| {
        LEFT + WIDTH * ((time.0 - start.0) as f64 / (end.0 - start.0).max(1) as f64).clamp(0.0, 1.0)
    };
    let y = |value: f64| TOP + HEIGHT * (1.0 - value / top);
    // Each round is drawn a little wide, so that a lone one shows.
    let trace = |part: fn(Epsilon) -> f64| {
        let corners = |point: &Point| {
            [-1.5, 1.5]
                .map(|nudge| format!("{:.1},{:.1}", x(point.time) + nudge, y(part(point.epsilon))))
        };
        Vec::from_iter(history.iter().flat_map(corners))
    };
    let band = Vec::from_iter(
        trace(|e| e.upper)
            .into_iter()
            .chain(trace(|e| e.lower).into_iter().rev()),
    )
    .join(" ");
    let label = |time: Time| {
        time.to_string()[if end.0 - start.0 < 86_400_000 {
            11..19
        } else {
            0..10
        }]
        .to_owned()
    };
    let (right, bottom, limit) = (LEFT + WIDTH, TOP + HEIGHT, y(last.epsilon.limit));
    format!(
        "<svg viewBox=\"0 0 266 78\" width=\"266\" height=\"78\" role=\"img\" aria-label=\"ε, \
         last estimated at {:.3}\"><path class=\"axis\" d=\"M{LEFT} \
         {TOP}V{bottom}H{right}\"/><polygon class=\"band\" points=\"{band}\"/><path \
         class=\"limit\" d=\"M{LEFT} {limit:.1}H{right}\"/><polyline class=\"estimate\" \
         points=\"{}\"/><text x=\"25\" y=\"11\" text-anchor=\"end\">{top}</text><text x=\"25\" \
         y=\"{bottom}\" text-anchor=\"end\">0</text><text x=\"{LEFT}\" y=\"75\">{}</text><text \
         x=\"{right}\" y=\"75\" text-anchor=\"end\">{}</text></svg>",
        last.epsilon.estimate,
        trace(|e| e.estimate).join(" "),
        label(start),
        label(end),
    )
}
