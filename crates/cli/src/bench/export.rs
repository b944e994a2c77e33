//! Results for programs: JSON and CSV, with the same names and values.

use rlock_lab::{Measurement, Value};
use serde_json::{Map, Value as Json};

/// Rows of values under named columns.
pub struct Sheet {
    columns: &'static [&'static str],
    rows: Vec<Vec<Value>>,
}

pub fn measurements(rows: &[Measurement]) -> Sheet {
    let rows = rows.iter().map(|row| row.values().into()).collect();
    Sheet { columns: &Measurement::COLUMNS, rows }
}

pub fn algorithms() -> Sheet {
    let rows = rlock_lab::algorithms().iter().map(|algorithm| {
        vec![
            Value::Text(algorithm.name),
            Value::Bool(algorithm.sound),
            algorithm.max_threads.map_or(Value::Missing, |most| Value::Count(most as u64)),
            Value::Text(algorithm.summary),
        ]
    });
    Sheet { columns: &["algorithm", "sound", "max_threads", "summary"], rows: rows.collect() }
}

impl Sheet {
    /// An array with an object for each row.
    pub fn json(&self) -> String {
        let object = |row: &Vec<Value>| {
            let keys = self.columns.iter().map(|&key| key.to_owned());
            Map::from_iter(keys.zip(row.iter().map(to_json)))
        };
        format!("{:#}\n", Json::from_iter(self.rows.iter().map(object)))
    }

    pub fn csv(&self) -> String {
        let write = || -> Result<String, Box<dyn std::error::Error>> {
            let mut writer = csv::Writer::from_writer(Vec::new());
            writer.write_record(self.columns)?;
            for row in &self.rows {
                writer.write_record(row.iter().map(to_csv))?;
            }
            Ok(String::from_utf8(writer.into_inner()?)?)
        };
        write().expect("rows of one length, written to memory")
    }
}

fn to_json(value: &Value) -> Json {
    match *value {
        Value::Text(text) => text.into(),
        Value::Bool(truth) => truth.into(),
        Value::Count(count) => count.into(),
        Value::Real(number) => number.into(),
        Value::Missing => Json::Null,
    }
}

fn to_csv(value: &Value) -> String {
    match *value {
        Value::Text(text) => text.into(),
        Value::Missing => String::new(),
        _ => to_json(value).to_string(),
    }
}
