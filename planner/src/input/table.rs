//! CSV, as spreadsheets and people write it.

use notation::text::excerpt;

use super::{
    Decimal, Lines, MAX_LINKS, Noted, Result, fault,
    record::{Column, Field, Kind, Record},
};
use crate::error::listed;

const DELIMITERS: [u8; 4] = *b",;\t|";
/// How far down the header may be, below titles and the like.
const HEADER_ROWS: usize = 50;
const MAX_COLUMNS: usize = 256;

struct Row {
    line: usize,
    cells: Vec<String>,
}

pub fn read(text: &str, kind: Kind, decimal: Option<Decimal>) -> Result<Noted<Vec<Record>>> {
    let (delimiter, header, body) = find_header(text, kind)?;
    let columns: Vec<_> = header.cells.iter().map(|heading| kind.column(heading)).collect();
    let field = |index: usize| columns[index].as_ref().map(|column| column.field);
    for index in (0..columns.len()).filter(|&index| field(index).is_some()) {
        // A demand may well have both an id and a name.
        if let Some(twin) = (0..index)
            .find(|&twin| field(twin) == field(index) && field(twin) != Some(Field::Label))
        {
            let [a, b] = [twin, index].map(|index| excerpt(&header.cells[index]));
            return Err(fault(
                header.line,
                format!("the columns `{a}` and `{b}` mean the same; keep one"),
            ));
        }
    }
    let mut rows = Vec::new();
    for row in body {
        let row = row?;
        if rows.len() == MAX_LINKS {
            return Err(fault(row.line, format!("a table has at most {MAX_LINKS} rows")));
        }
        if row.cells.len() > columns.len() {
            let problem = format!(
                "this row has {} cells, and the header {}; put quotes around a value that holds the separator",
                row.cells.len(),
                columns.len()
            );
            return Err(fault(row.line, problem));
        }
        // Tables that were joined repeat their header.
        if row.cells != header.cells {
            rows.push(row);
        }
    }
    let decimal = decimal.map_or_else(|| detect_decimal(&rows, &columns, delimiter), Ok)?;
    let value = rows.iter().map(|row| record(row, &columns, decimal)).collect::<Result<_>>()?;
    let ignored = header
        .cells
        .iter()
        .zip(&columns)
        .filter(|(heading, column)| column.is_none() && !heading.is_empty());
    let ignored = listed(ignored.map(|(heading, _)| format!("`{}`", excerpt(heading))));
    let note = format!("ignoring {ignored}; the known columns are {}", kind.headings().join(", "));
    Ok(Noted { value, notes: (!ignored.is_empty()).then_some(note).into_iter().collect() })
}

/// The rows that are neither blank nor comments, without their empty cells at the end.
fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Result<Row>> {
    let mut builder = csv::ReaderBuilder::new();
    let reader =
        builder.delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes());
    let mut lines = Lines::new(text);
    let row = move |record: csv::Result<csv::StringRecord>| {
        let record = record.map_err(|error| fault(lines.line, error.to_string()))?;
        // A record's position is before the blank lines that lead up to it.
        let start = record.position().map_or(0, |position| position.byte() as usize);
        let line = lines
            .at(text.len() - text.get(start..).unwrap_or_default().trim_start_matches('\n').len());
        if record.iter().skip(MAX_COLUMNS).any(|cell| !cell.is_empty()) {
            return Err(fault(line, format!("a table has at most {MAX_COLUMNS} columns")));
        }
        if record.iter().any(|cell| cell.ends_with('\n') && cell.contains(char::from(delimiter))) {
            return Err(fault(line, "a quote opens here, and is not closed"));
        }
        let mut cells: Vec<_> = record.iter().take(MAX_COLUMNS).map(clean).collect();
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        Ok(Row { line, cells })
    };
    let is_comment = |cells: &[String]| {
        cells[0].starts_with("# ") || cells.len() == 1 && cells[0].starts_with('#')
    };
    reader.into_records().map(row).filter(move |row| {
        !row.as_ref().is_ok_and(|row| row.cells.is_empty() || is_comment(&row.cells))
    })
}

/// Takes off blanks, and the quotes that a blank before them hid from the reader.
fn clean(cell: &str) -> String {
    let cell =
        cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    cell.strip_prefix('"').and_then(|cell| cell.strip_suffix('"')).unwrap_or(cell).into()
}

fn find_header(text: &str, kind: Kind) -> Result<(u8, Row, impl Iterator<Item = Result<Row>>)> {
    let is_header = |row: &Row| {
        let fields: Vec<_> =
            row.cells.iter().filter_map(|cell| Some(kind.column(cell)?.field)).collect();
        let has = |field| fields.contains(&field);
        match kind {
            Kind::Node => (has(Field::Id) || has(Field::Label)) && fields.len() > 1,
            _ => has(Field::Source) && has(Field::Target),
        }
    };
    for delimiter in DELIMITERS {
        let mut rows = rows(text, delimiter);
        if let Some(header) = rows.by_ref().take(HEADER_ROWS).flatten().find(is_header) {
            return Ok((delimiter, header, rows));
        }
    }
    let needed =
        if kind == Kind::Node { "`id` and at least one more" } else { "`source` and `target`" };
    Err(fault(
        1,
        format!(
            "no header row names the columns {needed}; the known ones are {}",
            kind.headings().join(", ")
        ),
    ))
}

fn numbers<'a>(row: &'a Row, columns: &[Option<Column>]) -> impl Iterator<Item = &'a String> {
    let is_number = |column: &Option<Column>| {
        column.as_ref().is_some_and(|column| column.field.is_fractional())
    };
    row.cells.iter().zip(columns).filter(move |(_, column)| is_number(column)).map(|(cell, _)| cell)
}

/// Goes by the first number that can be read in one style alone.
fn detect_decimal(rows: &[Row], columns: &[Option<Column>], delimiter: u8) -> Result<Decimal> {
    let mut doubt = None;
    for (row, cell) in
        rows.iter().flat_map(|row| numbers(row, columns).map(move |cell| (row, cell)))
    {
        match [Decimal::Point, Decimal::Comma].map(|style| style.plain(cell)) {
            [Some(_), None] => return Ok(Decimal::Point),
            [None, Some(_)] => return Ok(Decimal::Comma),
            // Where decimals have commas, cells do not.
            [Some(point), Some(comma)]
                if point != comma && (delimiter != b',' || cell.contains(',')) =>
            {
                let problem = format!(
                    "`{}` could be {point} or {comma}; say which with --decimal point or --decimal comma",
                    excerpt(cell)
                );
                doubt.get_or_insert(fault(row.line, problem));
            }
            _ => {}
        }
    }
    doubt.map_or(Ok(Decimal::Point), Err)
}

fn record(row: &Row, columns: &[Option<Column>], decimal: Decimal) -> Result<Record> {
    let mut record = Record::new(row.line);
    for (cell, column) in row.cells.iter().zip(columns) {
        let Some(column) = column else { continue };
        let is_number =
            |style: Decimal| column.field.is_fractional() && style.plain(cell).is_some();
        if !is_number(decimal) && (is_number(Decimal::Point) || is_number(Decimal::Comma)) {
            let mark = if decimal == Decimal::Point { "point" } else { "comma" };
            return Err(record
                .fault(format!("`{}` does not fit this file's decimal {mark}", excerpt(cell))));
        }
        let plain = decimal.plain(cell).filter(|_| column.field.is_fractional());
        record.set(column.clone(), plain.as_ref().unwrap_or(cell));
    }
    Ok(record)
}
