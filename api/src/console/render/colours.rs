//! Syntax colours, as a few classes that the style sheet knows. This blocks.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use syntect::easy::ScopeRegionIterator;
use syntect::parsing::{ParseState, Scope, ScopeStack, SyntaxReference, SyntaxSet};

/// Grammars take very long on minified code.
const LONGEST_LINE: usize = 1000;
const PATIENCE: Duration = Duration::from_millis(700);

static SYNTAXES: LazyLock<SyntaxSet> = LazyLock::new(two_face::syntax::extra_newlines);
/// For each class, the scopes that get it. The first that fits the innermost scope wins.
static CLASSES: LazyLock<Vec<(Scope, &str)>> = LazyLock::new(|| {
    let classes = [
        ("", "keyword.operator"),
        ("c", "comment markup.quote"),
        ("s", "string markup.raw markup.inserted"),
        ("k", "keyword storage markup.heading markup.deleted entity.name.tag"),
        ("n", "constant variable.language entity.other.attribute-name markup.underline"),
        ("f", "entity.name support variable.function"),
    ];
    let scopes = |(class, names): (&'static str, &'static str)| {
        names.split(' ').filter_map(move |name| Some((Scope::new(name).ok()?, class)))
    };
    classes.into_iter().flat_map(scopes).collect()
});

pub struct Coloured {
    /// HTML.
    pub lines: Vec<String>,
    /// The number of the line at which colouring was given up, if it was.
    pub plain_from: Option<usize>,
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;")
}

fn syntax_for(file_name: &str, first_line: &str) -> Option<&'static SyntaxReference> {
    let extension = file_name.rsplit_once('.').map_or(file_name, |(_, extension)| extension);
    let by_name = [file_name, extension].into_iter().find_map(|name| SYNTAXES.find_syntax_by_extension(name));
    by_name.or_else(|| SYNTAXES.find_syntax_by_first_line(first_line)).filter(|syntax| syntax.name != "Plain Text")
}

pub fn colour(file_name: &str, lines: &[String]) -> Coloured {
    let mut html = Vec::new();
    let mut plain_from = None;
    if let Some(syntax) = lines.first().and_then(|first| syntax_for(file_name, first)) {
        let mut parser = ParseState::new(syntax);
        let mut scopes = ScopeStack::new();
        let started = Instant::now();
        let affordable = lines.iter().take_while(|line| line.len() <= LONGEST_LINE && started.elapsed() < PATIENCE);
        html.extend(affordable.map_while(|line| colour_line(&mut parser, &mut scopes, line)));
        plain_from = (html.len() < lines.len()).then_some(html.len() + 1);
    }
    let rest = &lines[html.len()..];
    html.extend(rest.iter().map(|line| escape(line)));
    Coloured { lines: html, plain_from }
}

fn colour_line(parser: &mut ParseState, scopes: &mut ScopeStack, line: &str) -> Option<String> {
    let line = format!("{line}\n");
    let steps = parser.parse_line(&line, &SYNTAXES).ok()?;
    let mut runs: Vec<(&str, String)> = Vec::new();
    for (piece, step) in ScopeRegionIterator::new(&steps, &line) {
        scopes.apply(step).ok()?;
        let piece = piece.trim_end_matches('\n');
        let class_of = |scope: &Scope| CLASSES.iter().find(|(prefix, _)| prefix.is_prefix_of(*scope));
        let class = scopes.as_slice().iter().rev().find_map(class_of).map_or("", |(_, class)| class);
        match runs.last_mut() {
            Some((last, text)) if *last == class || piece.is_empty() => text.push_str(piece),
            _ => runs.push((class, piece.to_owned())),
        }
    }
    let span = |(class, text): (&str, String)| match class {
        _ if class.is_empty() || text.is_empty() => escape(&text),
        _ => format!("<span class=\"{class}\">{}</span>", escape(&text)),
    };
    Some(runs.into_iter().map(span).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_with_and_without_colours() {
        let lines = ["// <b>&".to_owned(), "<".repeat(LONGEST_LINE + 1)];
        let coloured = colour("a.c", &lines);
        assert_eq!(
            coloured.lines,
            ["<span class=\"c\">// &lt;b&gt;&amp;</span>".to_owned(), "&lt;".repeat(LONGEST_LINE + 1)]
        );
        assert_eq!((coloured.plain_from, colour("notes", &lines).plain_from), (Some(2), None));
    }
}
