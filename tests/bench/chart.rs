//! Tables as one SVG picture: a group of horizontal bars for each, on a scale of its own.

use crate::report::Table;

const WIDTH: usize = 720;
const MARGIN: usize = 16;
const LINE: usize = 24;
const BARS_START: usize = 180;
const LONGEST_BAR: f64 = 470.0;
const FIRST_COLOUR: &str = "#1f6feb";
const OTHER_COLOUR: &str = "#9aa4af";

pub fn draw(tables: &[Table]) -> String {
    let (mut shapes, mut top) = (String::new(), MARGIN);
    for table in tables {
        let title = format!("{} ({})", table.title, table.unit.symbol());
        shapes += &text(MARGIN, top, r#"font-weight="bold""#, &title);
        let most = table
            .rows
            .iter()
            .map(|row| row.median())
            .fold(0.0, f64::max);
        for (index, row) in table.rows.iter().enumerate() {
            top += LINE;
            let length = (row.median() / most * LONGEST_BAR).round() as usize;
            let colour = if index == 0 {
                FIRST_COLOUR
            } else {
                OTHER_COLOUR
            };
            shapes += &text(BARS_START - 8, top, r#"text-anchor="end""#, &row.name);
            shapes += &format!(
                r#"<rect x="{BARS_START}" y="{top}" width="{length}" height="18" fill="{colour}"/>"#
            );
            shapes += &text(
                BARS_START + length + 6,
                top,
                r#"text-anchor="start""#,
                &format!("{:.2}", row.median()),
            );
        }
        top += LINE + MARGIN;
    }
    // The white ground keeps the black text readable on a dark page.
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{top}" viewBox="0 0 {WIDTH} {top}" font-family="sans-serif" font-size="13">
<title>Throughput of each back end; longer is faster</title>
<rect width="100%" height="100%" fill="white"/>
{shapes}</svg>
"#
    )
}

fn text(left: usize, top: usize, style: &str, words: &str) -> String {
    let words = words
        .replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;");
    format!(
        "<text x=\"{left}\" y=\"{}\" {style}>{words}</text>\n",
        top + 14
    )
}
