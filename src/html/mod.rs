//! Reports as one self-contained page, with SVG plots.

mod axis;
mod plot;

use std::path::Path;

use anyhow::{Context, Result};
pub(crate) use axis::Axis;
pub(crate) use plot::Series;

const STYLE: &str = "body{font:15px/1.5 system-ui,sans-serif;max-width:1000px;margin:2em auto;padding:0 1em;color:#222;background:#fff}\
    table{border-collapse:collapse;margin:1em 0}th,td{padding:.25em .7em;text-align:right;border-bottom:1px solid #ddd}\
    th:first-child,td:first-child{text-align:left}svg{max-width:100%;height:auto;vertical-align:top}";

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
        self.0 += &plot::plot(title, [x, y], series)?;
        Ok(())
    }

    pub(crate) fn save(self, path: &Path) -> Result<()> {
        std::fs::write(path, self.0 + "</html>\n")
            .with_context(|| format!("can't write {}", path.display()))
    }
}
