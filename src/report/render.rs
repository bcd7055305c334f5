//! JSON for people: one value as a table's cell, or every field of one entry.

use serde::Serialize;
use serde_json::Value;

use crate::text::{printable, table};

/// The same as [`cell`], for a value that is not JSON yet.
pub(crate) fn cell_of(value: &impl Serialize) -> String {
    cell(serde_json::to_value(value).ok().as_ref())
}

/// A value in few characters, and safe to print.
pub(crate) fn cell(value: Option<&Value>) -> String {
    match value.unwrap_or(&Value::Null) {
        Value::Null => "-".to_owned(),
        Value::Bool(flag) => if *flag { "yes" } else { "no" }.to_owned(),
        Value::String(text) => printable(text).into_owned(),
        Value::Array(items) if items.is_empty() => "-".to_owned(),
        Value::Array(items) => {
            items.iter().map(|item| cell(Some(item))).collect::<Vec<_>>().join(",")
        }
        Value::Number(number) => match number.as_f64().filter(|_| number.is_f64()) {
            Some(real) if real.abs() >= 100.0 => format!("{real:.0}"),
            Some(real) if real != 0.0 && real.abs() < 1e-3 => format!("{real:.2e}"),
            Some(real) => format!("{real:.3}"),
            None => number.to_string(),
        },
        other => printable(&other.to_string()).into_owned(),
    }
}

fn history(quarters: &[Value]) -> Option<String> {
    let keys: Vec<&String> = quarters.first()?.as_object()?.keys().skip(1).collect();
    let headings: Vec<String> = ["UTC".to_owned()]
        .into_iter()
        .chain(keys.iter().map(|key| key.to_uppercase().replace('_', " ")))
        .collect();
    let row = |quarter: &Value| {
        let minutes = quarter["start"].as_u64().unwrap_or(0) / 60;
        [format!("{:02}:{:02}", minutes / 60 % 24, minutes % 60)]
            .into_iter()
            .chain(keys.iter().map(|key| cell(quarter.get(key))))
            .collect()
    };
    Some(format!(
        "\n{}",
        table(&headings.iter().map(String::as_str).collect::<Vec<_>>(), quarters.iter().map(row))
    ))
}

/// Leaves out what is null.
pub(crate) fn details(entry: &Value) -> String {
    let mut lines = Vec::new();
    outline(entry, "", &mut lines);
    lines.join("\n")
}

fn outline(entry: &Value, indent: &str, lines: &mut Vec<String>) {
    for (key, value) in
        entry.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null())
    {
        let label =
            format!("{indent}{}", printable(&key.replace("_us", " (µs)").replace('_', " ")));
        match value {
            Value::Object(_) => {
                lines.push(label);
                outline(value, &format!("{indent}  "), lines);
            }
            Value::Array(quarters) if key == "history" => lines.extend(history(quarters)),
            Value::Array(rows) if key == "map" => {
                lines.push(label);
                lines.extend(rows.iter().map(|row| format!("{indent}  {}", cell(Some(row)))));
            }
            Value::Array(items) if items.iter().any(Value::is_object) => {
                for (item, number) in items.iter().zip(1..) {
                    lines.push(format!("{label} {number}"));
                    outline(item, &format!("{indent}  "), lines);
                }
            }
            _ => lines.push(format!("{label:<26} {}", cell(Some(value)))),
        }
    }
}
