//! ε over time, as inline SVG.

use snapshot::{Epsilon, Point, Time};

const LEFT: f64 = 30.0;
const WIDTH: f64 = 230.0;
const TOP: f64 = 6.0;
const HEIGHT: f64 = 56.0;
const RIGHT: f64 = LEFT + WIDTH;
const BOTTOM: f64 = TOP + HEIGHT;

const DAY_MS: i64 = 86_400_000;

#[derive(Clone, Copy)]
pub(super) struct TimeAxis {
    pub start: Time,
    pub end: Time,
}

impl TimeAxis {
    fn millis(self) -> i64 {
        self.end.0 - self.start.0
    }

    fn x(self, time: Time) -> f64 {
        let share = (time.0 - self.start.0) as f64 / self.millis().max(1) as f64;
        LEFT + WIDTH * share.clamp(0.0, 1.0)
    }

    /// The time of day if the axis is shorter than a day, and else the date.
    fn label(self, time: Time) -> String {
        let part = if self.millis() < DAY_MS {
            11..19
        } else {
            0..10
        };
        time.to_string()[part].to_owned()
    }
}

/// From zero to `top`.
#[derive(Clone, Copy)]
struct EpsilonAxis {
    top: f64,
}

impl EpsilonAxis {
    fn fitting(history: &[Point]) -> EpsilonAxis {
        let highest = history
            .iter()
            .map(|point| point.epsilon.upper.max(point.epsilon.limit))
            .fold(0.0, f64::max);

        let top = [0.05, 0.2, 0.5].into_iter().find(|&top| highest < top);
        EpsilonAxis {
            top: top.unwrap_or(1.0),
        }
    }

    fn y(self, value: f64) -> f64 {
        TOP + HEIGHT * (1.0 - value / self.top)
    }
}

pub(super) fn epsilon(history: &[Point], time: TimeAxis) -> String {
    let Some(last) = history.last() else {
        return "<small>no rounds</small>".into();
    };
    let scale = EpsilonAxis::fitting(history);

    let trace = |part| trace(history, time, scale, part);
    let line = trace(|epsilon| epsilon.estimate).join(" ");
    let mut outline = trace(|epsilon| epsilon.upper);
    outline.extend(trace(|epsilon| epsilon.lower).into_iter().rev());
    let band = outline.join(" ");

    format!(
        "<svg viewBox=\"0 0 266 78\" width=\"266\" height=\"78\" role=\"img\" \
         aria-label=\"ε, last estimated at {estimate:.3}\">\
         <path class=\"axis\" d=\"M{LEFT} {TOP}V{BOTTOM}H{RIGHT}\"/>\
         <polygon class=\"band\" points=\"{band}\"/>\
         <path class=\"limit\" d=\"M{LEFT} {limit:.1}H{RIGHT}\"/>\
         <polyline class=\"estimate\" points=\"{line}\"/>\
         <text x=\"25\" y=\"11\" text-anchor=\"end\">{top}</text>\
         <text x=\"25\" y=\"{BOTTOM}\" text-anchor=\"end\">0</text>\
         <text x=\"{LEFT}\" y=\"75\">{start}</text>\
         <text x=\"{RIGHT}\" y=\"75\" text-anchor=\"end\">{end}</text>\
         </svg>",
        estimate = last.epsilon.estimate,
        limit = scale.y(last.epsilon.limit),
        top = scale.top,
        start = time.label(time.start),
        end = time.label(time.end),
    )
}

/// The corners of a line through one `part` of each round's ε.
fn trace(
    history: &[Point],
    time: TimeAxis,
    scale: EpsilonAxis,
    part: fn(Epsilon) -> f64,
) -> Vec<String> {
    let mut corners = Vec::new();
    for point in history {
        let x = time.x(point.time);
        let y = scale.y(part(point.epsilon));

        // Each round is drawn a little wide, so that a lone one shows.
        corners.push(format!("{:.1},{y:.1}", x - 1.5));
        corners.push(format!("{:.1},{y:.1}", x + 1.5));
    }
    corners
}
