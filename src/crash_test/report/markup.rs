//! Makes any text safe to stand in HTML or XML, as content or as a quoted attribute.

/// What XML forbids, and what would hide or reorder the text around it, becomes a visible escape.
pub fn escape(text: impl ToString) -> String {
    let mut safe = String::new();
    for character in text.to_string().chars() {
        match character {
            '&' => safe += "&amp;",
            '<' => safe += "&lt;",
            '>' => safe += "&gt;",
            '"' => safe += "&quot;",
            '\n' | '\t' => safe.push(character),
            '\0'..='\u{1f}'
            | '\u{7f}'..='\u{9f}'
            | '\u{202a}'..='\u{202e}'
            | '\u{2066}'..='\u{2069}'
            | '\u{fffe}'
            | '\u{ffff}' => safe.extend(character.escape_default()),
            _ => safe.push(character),
        }
    }
    safe
}

/// As [`escape`], of at most so many characters.
pub fn clip(text: impl ToString, most: usize) -> String {
    let text = text.to_string();
    match text.char_indices().nth(most) {
        Some((end, _)) => escape(&text[..end]) + "…",
        None => escape(text),
    }
}

/// A call or a mark, as it stands in a sentence.
pub fn code(text: impl ToString) -> String {
    format!("<code>{}</code>", clip(text, 300))
}
