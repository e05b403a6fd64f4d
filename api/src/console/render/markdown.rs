//! Markdown as HTML that is safe inside our pages. This blocks.

use std::borrow::Cow;
use std::collections::HashMap;

use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

/// Keeps a document's ids apart from the page's own.
const ID_PREFIX: &str = "doc-";
/// Parsing HTML takes time by the square of its depth.
const MOST_RAW_TAGS: usize = 5000;
const DEEPEST: usize = 60;
const HEADINGS: [&str; 6] = ["h1", "h2", "h3", "h4", "h5", "h6"];

/// Where a document's relative addresses lead. All three are encoded, and end without a slash.
pub struct Links {
    /// The page of the top folder.
    pub pages: String,
    /// The same for raw files.
    pub raw: String,
    /// The document's folder, from the top.
    pub folder: String,
}

pub fn is_markdown(name: &str) -> bool {
    let name = name.to_lowercase();
    [".md", ".markdown", ".mdown", ".mkd", ".mkdn"].iter().any(|ending| name.ends_with(ending))
}

/// `None` if it is too intricate to render quickly.
pub fn render(text: &str, links: Links) -> Option<String> {
    let options = Options::ENABLE_TABLES
        | Options::ENABLE_FOOTNOTES
        | Options::ENABLE_STRIKETHROUGH
        | Options::ENABLE_TASKLISTS
        | Options::ENABLE_GFM;
    let tick = |event| match event {
        Event::TaskListMarker(is_done) => Event::Text(if is_done { "☑ " } else { "☐ " }.into()),
        other => other,
    };
    let mut events: Vec<_> = Parser::new_ext(text, options).map(tick).collect();
    if is_intricate(&events) {
        return None;
    }
    name_headings(&mut events);
    let mut html = String::new();
    pulldown_cmark::html::push_html(&mut html, events.into_iter());
    Some(sanitize(&html, links))
}

fn is_intricate(events: &[Event]) -> bool {
    let mut depth = 0;
    let mut raw_tags = 0;
    events.iter().any(|event| {
        match event {
            Event::Start(_) => depth += 1,
            Event::End(_) => depth -= 1,
            Event::Html(html) | Event::InlineHtml(html) => raw_tags += html.matches('<').count(),
            _ => {}
        }
        depth > DEEPEST || raw_tags > MOST_RAW_TAGS
    })
}

/// Gives headings the ids that tables of contents written for GitHub expect.
fn name_headings(events: &mut [Event]) {
    let mut uses = HashMap::<String, usize>::new();
    let mut rest = events;
    while let [first, following @ ..] = rest {
        if let Event::Start(Tag::Heading { id, .. }) = first {
            let inside = following.iter().take_while(|event| !matches!(event, Event::End(TagEnd::Heading(_))));
            let words =
                inside.filter_map(
                    |event| if let Event::Text(text) | Event::Code(text) = event { Some(&**text) } else { None },
                );
            let slug = words.collect::<String>().to_lowercase().replace(' ', "-");
            let slug = slug.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "");
            let earlier = uses.entry(slug.clone()).or_default();
            *id = Some(if *earlier == 0 { slug } else { format!("{slug}-{earlier}") }.into());
            *earlier += 1;
        }
        rest = following;
    }
}

fn sanitize(html: &str, links: Links) -> String {
    let mut cleaner = ammonia::Builder::default();
    for tag in HEADINGS.iter().chain(&["p", "div", "a"]) {
        cleaner.add_tag_attributes(tag, ["id", "align"]);
    }
    cleaner.id_prefix(Some(ID_PREFIX)).link_rel(Some("nofollow noopener noreferrer"));
    cleaner.attribute_filter(move |_, attribute, value| match attribute {
        "href" => Some(links.page(value).into()),
        // Without a source, a browser shows the image's text. Another server must not learn who reads what.
        "src" => links.inside(value).map(|path| format!("{}/{path}", links.raw).into()),
        _ => Some(Cow::Borrowed(value)),
    });
    cleaner.clean(html).to_string()
}

impl Links {
    fn page(&self, address: &str) -> String {
        if let Some(fragment) = address.strip_prefix('#') {
            return format!("#{ID_PREFIX}{fragment}");
        }
        let Some(path) = self.inside(address) else { return address.to_owned() };
        let (query, id_prefix) = if is_markdown(&path) { ("?rendered", ID_PREFIX) } else { ("", "") };
        let fragment = address.split_once('#').map(|(_, fragment)| format!("#{id_prefix}{fragment}"));
        format!("{}/{path}{query}{}", self.pages, fragment.unwrap_or_default())
    }

    /// The path from the top that an address means, unless it is on another server. It never leads out of the repository.
    fn inside(&self, address: &str) -> Option<String> {
        // A browser drops tabs and line ends, takes a backslash for a slash, and `%2e` for a dot.
        let address =
            address.trim().replace(['\t', '\n', '\r'], "").replace('\\', "/").replace("%2e", ".").replace("%2E", ".");
        let path = address.split(['?', '#']).next()?;
        if path.starts_with("//") || path.split('/').next()?.contains(':') {
            return None;
        }
        let start = if path.starts_with('/') { "" } else { &self.folder };
        let mut parts = Vec::new();
        for part in start.split('/').chain(path.split('/')) {
            match part {
                "" | "." => {}
                ".." => drop(parts.pop()),
                _ => parts.push(part),
            }
        }
        Some(parts.join("/"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn html(text: &str) -> String {
        render(text, Links { pages: "/r/files/main".into(), raw: "/r/raw/1".into(), folder: "docs".into() }).unwrap()
    }

    #[test]
    fn addresses_stay_in_the_repository() {
        for (text, expected) in [
            ("[a](b.c#L2)", "href=\"/r/files/main/docs/b.c#L2\""),
            ("[a](../B.md#use)", "href=\"/r/files/main/B.md?rendered#doc-use\""),
            ("[a](https://example.com/x)", "href=\"https://example.com/x\""),
            ("![a](/logo.png?raw=true)", "src=\"/r/raw/1/logo.png\""),
            ("<img src='%2e%2e\\..\\../_admin/x'>", "src=\"/r/raw/1/_admin/x\""),
            ("![badge](//example.com/b.svg)", "<img alt=\"badge\">"),
            ("# A `b`!\n# A b", "<h1 id=\"doc-a-b-1\">"),
        ] {
            assert!(html(text).contains(expected), "{text} gave {}", html(text));
        }
    }

    #[test]
    fn nothing_can_run_or_pass_for_the_page() {
        let text = "<script>x</script><form><input></form><p class=notice style=x onclick=x>[a](javascript:x)</p>\n\n[a](javascript:x)";
        assert!(
            ["<script", "<form", "<input", "class=", "style=", "onclick", "href"]
                .iter()
                .all(|bad| !html(text).contains(bad))
        );
        assert!(render(&"<div>".repeat(6000), Links { pages: "".into(), raw: "".into(), folder: "".into() }).is_none());
    }
}
