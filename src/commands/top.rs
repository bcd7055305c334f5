//! `plesio top`.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ratatui::crossterm::event::{self, Event, KeyCode, KeyEvent, KeyEventKind, KeyModifiers};
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Color, Style, Stylize};
use ratatui::text::Line;
use ratatui::widgets::{self, Paragraph, Table, TableState, Wrap};
use ratatui::{DefaultTerminal, Frame};
use serde_json::json;

use super::Output;
use crate::UsageError;
use crate::control_socket::{Client, Request, Row};
use crate::text::printable;

const REFRESH: Duration = Duration::from_secs(1);
const BAR_LEN: usize = 10;
const COLUMNS: [(&str, Constraint); 8] = [
    ("PSEUDOWIRE", Constraint::Fill(1)),
    ("STATE", Constraint::Length(7)),
    ("BUFFER FILL ms", Constraint::Length(17)),
    ("PDV ms", Constraint::Length(6)),
    ("CLOCK", Constraint::Length(9)),
    ("PPM", Constraint::Length(7)),
    ("ES", Constraint::Length(4)),
    ("ALARMS", Constraint::Fill(1)),
];

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    daemon: Client,
}

#[derive(Default)]
struct View {
    rows: Vec<Row>,
    failure: Option<String>,
    filter: String,
    is_typing: bool,
    keeps_order: bool,
    selected: usize,
    first: usize,
    page: usize,
}

/// Lower is worse.
fn health(row: &Row) -> u8 {
    if row.state == "up" { 1 + u8::from(row.alarms.is_empty()) } else { 0 }
}

fn cells(row: &Row) -> widgets::Row<'static> {
    let fill = row.fill_us.filter(|_| row.state == "up").map_or("-".to_owned(), |fill| {
        let filled = ((fill / row.buffer_us * BAR_LEN as f64).round() as usize).min(BAR_LEN);
        format!("{}{} {:.2}", "█".repeat(filled), "░".repeat(BAR_LEN - filled), fill / 1e3)
    });
    widgets::Row::new([
        printable(&row.name).into_owned(),
        row.state.clone(),
        fill,
        row.variation_p99_us.map_or("-".to_owned(), |micros| format!("{:.2}", micros / 1e3)),
        row.clock.clone(),
        format!("{:+.2}", row.offset_ppm),
        row.errored_seconds.to_string(),
        row.alarms.join(","),
    ])
    .fg([Color::Red, Color::Yellow, Color::Reset][usize::from(health(row))])
}

impl View {
    /// Only the rows that fit are laid out.
    fn draw(&mut self, frame: &mut Frame<'_>) {
        let [head, body, detail, keys] = Layout::vertical([
            Constraint::Length(1),
            Constraint::Fill(1),
            Constraint::Length(2),
            Constraint::Length(1),
        ])
        .areas(frame.area());
        let mut shown: Vec<&Row> =
            self.rows.iter().filter(|row| row.name.contains(&self.filter)).collect();
        if !self.keeps_order {
            shown.sort_by_key(|row| health(row));
        }
        self.page = usize::from(body.height).saturating_sub(1).max(1);
        self.selected = self.selected.min(shown.len().saturating_sub(1));
        self.first = self.first.clamp((self.selected + 1).saturating_sub(self.page), self.selected);
        let count = |wanted: u8| self.rows.iter().filter(|row| health(row) == wanted).count();
        let summary = match &self.failure {
            Some(failure) => Line::from(printable(failure).into_owned()).red(),
            None => format!(
                "{} pseudowires: {} not up, {} up with alarms, {} well",
                self.rows.len(),
                count(0),
                count(1),
                count(2)
            )
            .into(),
        };
        frame.render_widget(summary.bold(), head);
        let table = Table::new(
            shown.iter().skip(self.first).take(self.page).map(|row| cells(row)),
            COLUMNS.map(|(_, width)| width),
        )
        .header(widgets::Row::new(COLUMNS.map(|(heading, _)| heading)).bold())
        .row_highlight_style(Style::new().reversed());
        frame.render_stateful_widget(
            table,
            body,
            &mut TableState::new().with_selected(self.selected - self.first),
        );
        let explain = |row: &&Row| {
            let alarms: String = row.alarms.iter().map(|alarm| format!("{alarm}, ")).collect();
            let reason = row.reason.as_ref().map_or(String::new(), |reason| format!("; {reason}"));
            printable(&format!(
                "{}: {alarms}{} s unavailable{reason}",
                row.name, row.unavailable_seconds
            ))
            .into_owned()
        };
        frame.render_widget(
            Paragraph::new(shown.get(self.selected).map(explain).unwrap_or_default())
                .wrap(Wrap { trim: true }),
            detail,
        );
        let order = if self.keeps_order { "worst first" } else { "config order" };
        let cursor = if self.is_typing { "_" } else { "" };
        frame.render_widget(
            format!(
                "q quit   ↑↓ PgUp PgDn Home End   s {order}   / filter {}{cursor}",
                self.filter
            )
            .dim(),
            keys,
        );
    }

    /// Returns false to quit.
    fn press(&mut self, key: KeyEvent) -> bool {
        match key.code {
            KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return false,
            KeyCode::Char(letter) if self.is_typing => self.filter.push(letter),
            KeyCode::Backspace => _ = self.filter.pop(),
            KeyCode::Enter => self.is_typing = false,
            KeyCode::Esc => {
                self.is_typing = false;
                self.filter = String::new();
            }
            KeyCode::Char('q') => return false,
            KeyCode::Char('/') => self.is_typing = true,
            KeyCode::Char('s') => self.keeps_order = !self.keeps_order,
            KeyCode::Up | KeyCode::Char('k') => self.selected = self.selected.saturating_sub(1),
            KeyCode::Down | KeyCode::Char('j') => self.selected += 1,
            KeyCode::PageUp => self.selected = self.selected.saturating_sub(self.page),
            KeyCode::PageDown => self.selected += self.page,
            KeyCode::Home => self.selected = 0,
            KeyCode::End => self.selected = self.rows.len(),
            _ => {}
        }
        true
    }

    fn follow(&mut self, terminal: &mut DefaultTerminal, daemon: &Client) -> Result<()> {
        let mut due = Instant::now() + REFRESH;
        loop {
            terminal.draw(|frame| self.draw(frame))?;
            if event::poll(due.saturating_duration_since(Instant::now()))?
                && let Event::Key(key) = event::read()?
                && key.kind == KeyEventKind::Press
                && !self.press(key)
            {
                return Ok(());
            }
            if Instant::now() >= due {
                (self.rows, self.failure) = match rows(daemon) {
                    Ok(rows) => (rows, None),
                    Err(error) => (Vec::new(), Some(error.to_string())),
                };
                due = Instant::now() + REFRESH;
            }
        }
    }
}

fn rows(daemon: &Client) -> Result<Vec<Row>> {
    daemon.ask(&Request::Overview)
}

pub(super) fn run(args: &Args, output: Output) -> Result<()> {
    let mut view = View { rows: rows(&args.daemon)?, ..View::default() };
    if output.is_json {
        output.report(&json!({ "pseudowires": view.rows }), |_| String::new());
        return Ok(());
    }
    ensure!(
        std::io::stdout().is_terminal(),
        UsageError("top needs a terminal; use --json, or `plesio show`".to_owned())
    );
    let outcome = view.follow(&mut ratatui::try_init()?, &args.daemon);
    ratatui::restore();
    outcome
}
