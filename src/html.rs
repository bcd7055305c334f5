//! Reports as one self-contained page, with SVG plots.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::prelude::*;

const STYLE: &str = "body{font:15px/1.5 system-ui,sans-serif;max-width:1000px;margin:2em auto;padding:0 1em;color:#222;background:#fff}\
    table{border-collapse:collapse;margin:1em 0}th,td{padding:.25em .7em;text-align:right;border-bottom:1px solid #ddd}\
    th:first-child,td:first-child{text-align:left}svg{max-width:100%;height:auto}";
const SIZE: (u32, u32) = (490, 300);
/// A curve with more points is cut into groups, and only the highest and lowest of each are drawn.
const MAX_POINTS: usize = 1000;
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(90, 90, 90),
];

pub(crate) struct Axis<'a> {
    label: &'a str,
    is_logarithmic: bool,
}

impl<'a> Axis<'a> {
    pub(crate) fn linear(label: &'a str) -> Axis<'a> {
        Axis { label, is_logarithmic: false }
    }

    pub(crate) fn logarithmic(label: &'a str) -> Axis<'a> {
        Axis { label, is_logarithmic: true }
    }

    fn coordinate(&self, value: f64) -> f64 {
        if self.is_logarithmic { value.log10() } else { value }
    }

    fn span(&self, coordinates: impl Iterator<Item = f64>) -> std::ops::Range<f64> {
        let (least, most) = coordinates.fold((f64::MAX, f64::MIN), |(least, most), coordinate| {
            (least.min(coordinate), most.max(coordinate))
        });
        if least > most {
            // There are no points.
            0.0..1.0
        } else if self.is_logarithmic {
            least.floor()..most.floor() + 1.0
        } else if most - least < 1e-6 {
            least - 1.0..most + 1.0
        } else {
            least..most + (most - least) / 50.0
        }
    }

    fn tick(&self, coordinate: f64) -> String {
        let value = if self.is_logarithmic { 10f64.powf(coordinate) } else { coordinate };
        let is_shown = !self.is_logarithmic || (coordinate - coordinate.round()).abs() < 1e-6;
        // Adding zero turns -0.0 into 0.0.
        if is_shown { ((value * 1e6).round() / 1e6 + 0.0).to_string() } else { String::new() }
    }
}

pub(crate) type Series<'a> = (&'a str, Vec<(f64, f64)>);

fn thinned(points: &[(f64, f64)]) -> impl Iterator<Item = (f64, f64)> {
    points.chunks(points.len().div_ceil(MAX_POINTS / 2).max(1)).flat_map(|group| {
        let by_height = |one: &&(f64, f64), other: &&(f64, f64)| one.1.total_cmp(&other.1);
        let mut extremes: Vec<(f64, f64)> = group
            .iter()
            .min_by(by_height)
            .into_iter()
            .chain(group.iter().max_by(by_height))
            .copied()
            .collect();
        extremes.sort_by(|one, other| one.0.total_cmp(&other.0));
        extremes.dedup();
        extremes
    })
}

fn plot(title: &str, x: Axis<'_>, y: Axis<'_>, series: &[Series<'_>]) -> Result<String> {
    let to_coordinates = |points: &[(f64, f64)]| {
        thinned(points)
            .map(|(a, b)| (x.coordinate(a), y.coordinate(b)))
            .filter(|(a, b)| a.is_finite() && b.is_finite())
            .collect()
    };
    let lines: Vec<Vec<(f64, f64)>> =
        series.iter().map(|(_, points)| to_coordinates(points)).collect();
    let x_range = x.span(lines.iter().flatten().map(|point| point.0));
    let y_range = y.span(lines.iter().flatten().map(|point| point.1));
    let mut svg = String::new();
    let font = ("sans-serif", 15);
    {
        let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area);
        chart
            .caption(title, ("sans-serif", 18))
            .margin(10)
            .margin_right(24)
            .x_label_area_size(38)
            .y_label_area_size(64);
        let mut chart = chart.build_cartesian_2d(x_range, y_range)?;
        let mut mesh = chart.configure_mesh();
        mesh.x_labels(8)
            .y_labels(8)
            .max_light_lines(0)
            .bold_line_style(RGBColor(225, 225, 225))
            .label_style(font)
            .axis_desc_style(font);
        mesh.x_desc(x.label)
            .y_desc(y.label)
            .x_label_formatter(&|coordinate| x.tick(*coordinate))
            .y_label_formatter(&|coordinate| y.tick(*coordinate))
            .draw()?;
        for (((name, _), line), colour) in series.iter().zip(lines).zip(COLOURS.iter().cycle()) {
            let style = colour.stroke_width(2);
            chart
                .draw_series(LineSeries::new(line, style))?
                .label(*name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 18, y)], style));
        }
        if series.len() > 1 {
            chart
                .configure_series_labels()
                .position(SeriesLabelPosition::LowerRight)
                .label_font(font)
                .background_style(WHITE.mix(0.8))
                .draw()?;
        }
    }
    Ok(svg)
}

fn escaped(text: &str) -> String {
    crate::text::printable(text)
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace('"', "&quot;")
}

pub(crate) struct Page(String);

impl Page {
    pub(crate) fn new(title: &str) -> Page {
        let title = escaped(title);
        Page(format!(
            "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\"><title>{title}</title><style>{STYLE}</style>\n<h1>{title}</h1>\n"
        ))
    }

    pub(crate) fn heading(&mut self, text: &str) {
        self.0 += &format!("<h2>{}</h2>\n", escaped(text));
    }

    pub(crate) fn paragraph(&mut self, text: &str) {
        self.0 += &format!("<p>{}</p>\n", escaped(text));
    }

    pub(crate) fn table(&mut self, header: &[&str], rows: impl IntoIterator<Item = Vec<String>>) {
        let cells = |tag: &str, cells: &mut dyn Iterator<Item = &str>| {
            cells.map(|cell| format!("<{tag}>{}</{tag}>", escaped(cell))).collect::<String>()
        };
        let body: String = rows
            .into_iter()
            .map(|row| format!("<tr>{}</tr>\n", cells("td", &mut row.iter().map(String::as_str))))
            .collect();
        self.0 += &format!(
            "<table><tr>{}</tr>\n{body}</table>\n",
            cells("th", &mut header.iter().copied())
        );
    }

    pub(crate) fn plot(
        &mut self,
        title: &str,
        x: Axis<'_>,
        y: Axis<'_>,
        series: &[Series<'_>],
    ) -> Result<()> {
        self.0 += &plot(title, x, y, series)?;
        Ok(())
    }

    pub(crate) fn save(self, path: &Path) -> Result<()> {
        std::fs::write(path, self.0 + "</html>\n")
            .with_context(|| format!("can't write {}", path.display()))
    }
}
