//! Curves on two axes, as SVG.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint};
use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;

use super::axis::{Axis, Scale};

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
const FONT: (&str, u32) = ("sans-serif", 15);
/// In pixels. The browser chooses the font, so a character's width is a generous guess.
const CHARACTER_WIDTH: u32 = 9;
const LEGEND_ROW: u32 = 20;
const LEGEND_STROKE: u32 = 18;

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

impl Ranged for &Scale {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, pixels: (i32, i32)) -> i32 {
        RangedCoordf64::from(self.range()).map(value, pixels)
    }

    fn key_points<Hint: KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.ticks.clone()
    }

    fn range(&self) -> std::ops::Range<f64> {
        self.span.clone()
    }
}

fn text_width(text: &str) -> u32 {
    CHARACTER_WIDTH * text.chars().count() as u32
}

/// Where each name goes in the legend, which lies below the plot so that it covers no curve.
fn legend_places(series: &[Series<'_>]) -> Vec<(u32, u32)> {
    let mut places = Vec::new();
    let mut left = LEGEND_STROKE;
    let mut top = 0;
    for (name, _) in series.iter().filter(|_| series.len() > 1) {
        let width = 2 * LEGEND_STROKE + text_width(name);
        if left + width > SIZE.0 && !places.is_empty() {
            left = LEGEND_STROKE;
            top += LEGEND_ROW;
        }
        places.push((left, top));
        left += width;
    }
    places
}

fn draw_legend(area: &DrawingArea<SVGBackend<'_>, Shift>, series: &[Series<'_>]) -> Result<()> {
    let entries = series.iter().zip(legend_places(series)).zip(COLOURS.iter().cycle());
    for (((name, _), (left, top)), colour) in entries {
        let left = left as i32;
        let middle = (top + LEGEND_ROW / 3) as i32;
        let right = left + LEGEND_STROKE as i32;
        area.draw(&PathElement::new([(left, middle), (right, middle)], colour.stroke_width(2)))?;
        area.draw(&Text::new(*name, (right + 5, top as i32 + 1), FONT))?;
    }
    Ok(())
}

fn draw_chart(
    area: &DrawingArea<SVGBackend<'_>, Shift>,
    title: &str,
    [x, y]: [Axis<'_>; 2],
    series: &[Series<'_>],
) -> Result<()> {
    let to_coordinates = |points: &[(f64, f64)]| {
        thinned(points)
            .map(|(a, b)| (x.coordinate(a), y.coordinate(b)))
            .filter(|(a, b)| a.is_finite() && b.is_finite())
            .collect()
    };
    let lines: Vec<Vec<(f64, f64)>> =
        series.iter().map(|(_, points)| to_coordinates(points)).collect();
    let x_scale = x.scale(lines.iter().flatten().map(|point| point.0));
    let y_scale = y.scale(lines.iter().flatten().map(|point| point.1));
    let widest = y_scale.ticks.iter().map(|tick| text_width(&y_scale.label(*tick))).max();
    let mut chart = ChartBuilder::on(area)
        .caption(title, ("sans-serif", 18))
        .margin(10)
        .margin_right(28)
        .x_label_area_size(42)
        .y_label_area_size(widest.unwrap_or(0) + 32)
        .build_cartesian_2d(&x_scale, &y_scale)?;
    chart
        .configure_mesh()
        .light_line_style(TRANSPARENT)
        .bold_line_style(RGBColor(225, 225, 225))
        .label_style(FONT)
        .axis_desc_style(FONT)
        .x_desc(x.label)
        .y_desc(y.label)
        .x_label_formatter(&|tick| x_scale.label(*tick))
        .y_label_formatter(&|tick| y_scale.label(*tick))
        .draw()?;
    for (line, colour) in lines.into_iter().zip(COLOURS.iter().cycle()) {
        chart.draw_series(LineSeries::new(line, colour.stroke_width(2)))?;
    }
    Ok(())
}

pub(super) fn plot(title: &str, axes: [Axis<'_>; 2], series: &[Series<'_>]) -> Result<String> {
    let legend_height = legend_places(series).last().map_or(0, |(_, top)| top + LEGEND_ROW);
    let mut svg = String::new();
    {
        let size = (SIZE.0, SIZE.1 + legend_height);
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        area.fill(&WHITE)?;
        let (chart, legend) = area.split_vertically(SIZE.1);
        draw_chart(&chart, title, axes, series)?;
        draw_legend(&legend, series)?;
    }
    Ok(svg)
}
