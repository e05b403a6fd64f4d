//! Sends a repository's content so that it streams, can be cached, and is never run.

use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::TryStreamExt;
use repoyard_base::Result;
use repoyard_vcs::ByteStream;

use crate::http::{Problem, Visit, body, url};

pub const TEXT: &str = "text/plain; charset=utf-8";

pub struct Download<'a> {
    pub visit: &'a Visit,
    /// The changesets that the URL leads to, which fix the content.
    pub version: String,
    pub file_name: Option<String>,
}

impl Download<'_> {
    /// `present` sees the first bytes, and gives the content type and whether to offer it as an attachment.
    pub async fn send(
        self,
        content: impl Future<Output = Result<ByteStream>>,
        present: impl FnOnce(&[u8]) -> (&'static str, bool),
    ) -> Result<Response, Problem> {
        let app = &self.visit.app;
        let tag = format!("\"{}\"", self.version);
        let mut headers = HeaderMap::new();
        headers.extend(HeaderValue::from_str(&tag).map(|tag| (header::ETAG, tag)));
        // Always asked about again, so that a revoked right holds.
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("private, no-cache"));
        headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("default-src 'none'; sandbox"));
        headers.insert(header::VARY, HeaderValue::from_static("Accept"));
        let known = self.visit.request.headers.get(header::IF_NONE_MATCH).and_then(|tags| tags.to_str().ok());
        if known.is_some_and(|tags| tags.contains(&tag) || tags.trim() == "*") {
            return Ok((StatusCode::NOT_MODIFIED, headers).into_response());
        }

        let share = app.download_slot().await?;
        let slot = self.visit.transfer_slot().await?;
        let mut content = content.await?;
        let first = content.try_next().await?.unwrap_or_default();
        let (kind, is_attachment) = present(&first);
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(kind));
        let disposition =
            self.file_name.filter(|_| is_attachment).map_or_else(|| "inline".to_owned(), |name| attachment(&name));
        headers.extend(HeaderValue::from_str(&disposition).map(|value| (header::CONTENT_DISPOSITION, value)));
        Ok((headers, body::send(app, first, content, (share, slot))).into_response())
    }
}

fn attachment(name: &str) -> String {
    let plain = name.replace(|c: char| !c.is_ascii_alphanumeric() && !"-_.+".contains(c), "_");
    if plain == name {
        format!("attachment; filename={name}")
    } else {
        format!("attachment; filename={plain}; filename*=UTF-8''{}", url::encode(name))
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_file_name_cannot_leave_its_header() {
        assert_eq!(super::attachment("a-1.zip"), "attachment; filename=a-1.zip");
        assert_eq!(super::attachment("é\"\r\n;"), "attachment; filename=_____; filename*=UTF-8''%C3%A9%22%0D%0A%3B");
    }
}
