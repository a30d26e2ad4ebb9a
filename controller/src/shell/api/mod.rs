//! The HTTP API and the page. `docs/api.md` is their reference.

mod access;
mod declarations;
mod openapi;

use std::{collections::HashMap, convert::Infallible, time::Duration};

use anyhow::Result;
use axum::{
    Extension, Json, Router,
    extract::{DefaultBodyLimit, FromRequestParts, Path, Query, State},
    http::{StatusCode, header::CONTENT_TYPE, request::Parts},
    middleware,
    response::{IntoResponse, Response, Sse, sse},
    routing::{MethodRouter, get, post, put},
};
use hyper::server::conn::http1;
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use serde_json::json;
use tokio::sync::broadcast::error::RecvError;

pub use self::access::is_same_secret;
use super::{accept_each, control::Control, metrics, shared::Shared};
use crate::{
    address::Name,
    controller::{Controller, views},
    messages::request::{Refusal, Request},
};

const MAX_CLIENTS: usize = 256;
const MAX_BODY_LEN: usize = 16 << 10;
/// For a request's head, and again for its body.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const ROUTES_AT_ONCE: usize = 1000;

/// An answer other than success.
#[derive(serde::Serialize, schemars::JsonSchema)]
struct Failure {
    #[serde(skip)]
    status: StatusCode,
    /// The request's field that is to blame.
    field: Option<String>,
    #[serde(rename = "error")]
    message: String,
}

impl Failure {
    fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, field: None, message: message.into() }
    }

    fn invalid(field: &str, why: &str) -> Self {
        Self {
            status: StatusCode::UNPROCESSABLE_ENTITY,
            field: Some(field.into()),
            message: format!("{field}: {why}"),
        }
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let (status, field) = match refusal {
            Refusal::Invalid(field, _) => (StatusCode::UNPROCESSABLE_ENTITY, Some(field)),
            Refusal::Conflict(field, _) => (StatusCode::CONFLICT, Some(field)),
            Refusal::Missing(_) => (StatusCode::NOT_FOUND, Some("name")),
            Refusal::Unavailable(_) => (StatusCode::SERVICE_UNAVAILABLE, None),
        };
        Self { status, field: field.map(Into::into), message: refusal.message() }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.status, Json(self)).into_response()
    }
}

/// An answer borrows from the controller, and so is encoded while that is locked.
fn view(view: fn(&Controller) -> Response) -> MethodRouter<Shared> {
    get(move |State(shared): State<Shared>| async move { shared.read(view) })
}

fn file(kind: &'static str, content: &'static str) -> MethodRouter<Shared> {
    get(move || async move { ([(CONTENT_TYPE, kind)], content) })
}

/// The `{name}` in a path. Unlike [`Path`], it is refused in JSON.
struct PathName(Name);

impl<S: Send + Sync> FromRequestParts<S> for PathName {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Failure> {
        let Path(name) = Path::<String>::from_request_parts(parts, state)
            .await
            .map_err(|rejection| Failure::new(rejection.status(), rejection.body_text()))?;
        name.parse().map(Self).map_err(|why: String| Failure::invalid("name", &why))
    }
}

pub async fn run(shared: &Shared, listener: std::net::TcpListener, control: Control) -> Result<()> {
    let drain = |is_drained| {
        move |State(shared): State<Shared>, PathName(name)| async move {
            shared.request(Request::Drain(name, is_drained)).await?;
            Ok::<_, Failure>(StatusCode::NO_CONTENT)
        }
    };
    let router = Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("../../page/index.html")))
        .route("/page.js", file("text/javascript", include_str!("../../page/page.js")))
        .route("/map.js", file("text/javascript", include_str!("../../page/map.js")))
        .route("/page.css", file("text/css", include_str!("../../page/page.css")))
        .route(
            "/metrics",
            get(async |State(shared): State<Shared>| {
                ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], shared.read(metrics::encode))
            }),
        )
        .route("/api/openapi.json", get(async || Json(openapi::document())))
        .route("/api/status", view(|it| Json(views::status(it)).into_response()))
        .route("/api/topology", view(|it| Json(views::topology(it)).into_response()))
        .route("/api/routes", get(routes))
        .route("/api/events", get(events))
        .route("/api/cluster", view(|it| Json(views::cluster(it)).into_response()))
        .route("/api/cluster/{name}/drain", put(drain(true)).delete(drain(false)))
        .route("/api/reload", post(reload))
        .route("/api/domains", view(|it| Json(views::domains(it)).into_response()))
        .merge(declarations::routes("/api/flows", false))
        .merge(declarations::routes("/api/streams", true))
        .fallback(async || {
            Failure::new(StatusCode::NOT_FOUND, "there is no such path; /api/status is one")
        })
        .method_not_allowed_fallback(async || {
            Failure::new(StatusCode::METHOD_NOT_ALLOWED, "this path does not take that method")
        })
        .layer(Extension(control))
        .layer(DefaultBodyLimit::max(MAX_BODY_LEN))
        .layer(middleware::from_fn_with_state(shared.clone(), access::guard))
        .with_state(shared.clone());
    accept_each(listener, MAX_CLIENTS, |stream, _| {
        let service = TowerToHyperService::new(router.clone());
        // A client that fails has only itself to tell.
        async move {
            _ = http1::Builder::new()
                .timer(TokioTimer::new())
                .header_read_timeout(REQUEST_TIMEOUT)
                .serve_connection(TokioIo::new(stream), service)
                .await
        }
    })
    .await
}

async fn reload(Extension(control): Extension<Control>) -> Result<StatusCode, Failure> {
    control.reload().await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn routes(
    State(shared): State<Shared>,
    Query(query): Query<HashMap<String, String>>,
) -> Result<impl IntoResponse, Failure> {
    let mut after = None;
    let mut limit = ROUTES_AT_ONCE;
    for (key, value) in &query {
        match key.as_str() {
            "after" => {
                after = Some(value.parse().map_err(|why: String| Failure::invalid(key, &why))?)
            }
            "limit" => {
                limit = value.parse().ok().filter(|&limit| limit <= ROUTES_AT_ONCE).ok_or_else(
                    || Failure::invalid(key, &format!("write a number up to {ROUTES_AT_ONCE}")),
                )?
            }
            _ => return Err(Failure::invalid(key, "unknown parameter; use after or limit")),
        }
    }
    Ok(Json(shared.read(|controller| views::routes(controller, after, limit))))
}

async fn events(State(shared): State<Shared>) -> impl IntoResponse {
    let feed = futures_util::stream::unfold(shared.events(), async |mut events| {
        let data = match events.recv().await {
            Ok(event) => json!(event),
            Err(RecvError::Lagged(count)) => json!({"type": "skipped", "count": count}),
            Err(RecvError::Closed) => return None,
        };
        Some((Ok::<_, Infallible>(sse::Event::default().data(data.to_string())), events))
    });
    Sse::new(feed).keep_alive(sse::KeepAlive::default())
}
