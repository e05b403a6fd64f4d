//! The API reference.

use askama::Template;
use axum::response::Response;

use super::page::{Frame, Viewer};
use crate::http::Problem;
use crate::rpc::reference::{self, MethodHelp, Shape};

#[derive(Template)]
#[template(path = "reference.html")]
struct Reference<'a> {
    frame: Frame,
    sections: Vec<&'a [MethodHelp]>,
    shapes: Vec<Shape>,
    base_url: &'a str,
}

pub async fn page(viewer: Viewer) -> Result<Response, Problem> {
    let methods = reference::methods();
    let sections = methods.chunk_by(|a, b| a.section == b.section).collect();
    viewer.render(&Reference {
        frame: viewer.frame("reference").await,
        sections,
        shapes: reference::shapes(),
        base_url: &viewer.client.base_url,
    })
}
