//! `/api/flows` and `/api/streams`. A body has the keys that the configuration has.

use axum::{
    Extension, Json, Router,
    extract::{FromRequest, Request as HttpRequest, State},
    http::StatusCode,
    response::{IntoResponse, Response},
    routing::get,
};
use bytes::Bytes;
use notation::text;
use serde_json::{Map, Value};
use tokio::time::{Duration, Instant, sleep, timeout};

use super::{Failure, PathName, REQUEST_TIMEOUT};
use crate::{
    address::Name,
    config::Declaration,
    controller::views,
    messages::request::{Refusal, Request},
    shell::{control::Control, shared::Shared},
};

/// How long the answer to a declaration waits for its route to be installed.
const INSTALL_TIMEOUT: Duration = Duration::from_secs(1);
const INSTALL_POLL_INTERVAL: Duration = Duration::from_millis(1);

pub fn routes(path: &str, is_stream: bool) -> Router<Shared> {
    let list = move |State(shared): State<Shared>| async move {
        shared.read(|controller| Json(views::flows(controller, is_stream)).into_response())
    };
    let create = move |State(shared), Extension(control), request| {
        declare(shared, control, None, request, is_stream)
    };
    let read = move |State(shared): State<Shared>, PathName(name)| async move {
        show(&shared, &name, is_stream)
    };
    let replace = move |State(shared), Extension(control), PathName(name), request| {
        declare(shared, control, Some(name), request, is_stream)
    };
    let withdraw = move |Extension(control): Extension<Control>, PathName(name)| async move {
        control.request(Request::Withdraw { name, is_stream }).await?;
        Ok::<_, Failure>(StatusCode::NO_CONTENT)
    };
    Router::new()
        .route(path, get(list).post(create))
        .route(&format!("{path}/{{name}}"), get(read).put(replace).delete(withdraw))
}

fn show(shared: &Shared, name: &Name, is_stream: bool) -> Result<Response, Failure> {
    let view = shared
        .read(|controller| Some(Json(views::flow(controller, name, is_stream)?).into_response()));
    view.ok_or_else(|| Refusal::Missing(format!("none is named `{name}`")).into())
}

/// The body may be a file as any editor saves it.
async fn read_keys(request: HttpRequest) -> Result<Map<String, Value>, Failure> {
    let (head, body) = request.into_parts();
    let bytes = Bytes::from_request(HttpRequest::from_parts(head.clone(), body), &())
        .await
        .map_err(|rejection| Failure::new(rejection.status(), rejection.body_text()))?;
    let text = text::decode(&bytes, text::UTF_8)
        .map_err(|malformed| Failure::new(StatusCode::BAD_REQUEST, malformed.problem))?;
    let Json(keys) = Json::from_request(HttpRequest::from_parts(head, text.into()), &())
        .await
        .map_err(|rejection| Failure::new(rejection.status(), rejection.body_text()))?;
    Ok(keys)
}

/// With a `name` from the path, it replaces the one of that name.
async fn declare(
    shared: Shared,
    control: Control,
    name: Option<Name>,
    request: HttpRequest,
    is_stream: bool,
) -> Result<(StatusCode, Response), Failure> {
    let keys = timeout(REQUEST_TIMEOUT, read_keys(request)).await;
    let mut keys =
        keys.map_err(|_| Failure::new(StatusCode::REQUEST_TIMEOUT, "the body did not come"))??;
    keys.retain(|_, value| !value.is_null());
    if let Some(name) = &name
        && keys
            .insert("name".into(), name.as_str().into())
            .is_some_and(|given| given != name.as_str())
    {
        return Err(Failure::invalid("name", "it differs from the one in the path"));
    }
    let definition = lines(&keys).join("\n");
    let flow = shared
        .read(|it| Declaration::parse_among(&definition, is_stream, &it.context().config.hosts))
        .map_err(|fault| blame(&fault.message))?;
    let own_name = flow.name.clone();
    let may_replace = name.is_some();
    let existed = show(&shared, &own_name, is_stream).is_ok();
    control.request(Request::Declare { flow: flow.into(), may_replace }).await?;
    // A route is not shown as protected before the switches have it, and scripts read that here.
    let deadline = Instant::now() + INSTALL_TIMEOUT;
    while Instant::now() < deadline
        && shared
            .read(|it| views::flow(it, &own_name, is_stream).is_some_and(|it| it.is_installing()))
    {
        sleep(INSTALL_POLL_INTERVAL).await;
    }
    Ok((
        if existed { StatusCode::OK } else { StatusCode::CREATED },
        show(&shared, &own_name, is_stream)?,
    ))
}

/// Each `key = value` in TOML.
fn lines(keys: &Map<String, Value>) -> Vec<String> {
    keys.iter()
        .map(|(key, value)| format!("{} = {}", toml(&key.as_str().into()), toml(value)))
        .collect()
}

fn toml(value: &Value) -> String {
    match value {
        Value::Object(keys) => format!("{{ {} }}", lines(keys).join(", ")),
        Value::Array(items) => {
            format!("[{}]", items.iter().map(toml).collect::<Vec<_>>().join(", "))
        }
        // Left out, it would widen a match. So it becomes a value that no key takes.
        Value::Null => "{}".into(),
        // TOML writes these as JSON does, but for this one character.
        other => other.to_string().replace('\u{7f}', "\\u007f"),
    }
}

/// A fault begins with its key; or with that of its table, and the key that is missing there.
fn blame(message: &str) -> Failure {
    let (key, rest) = message.split_once([' ', ':']).unwrap_or_default();
    let missing = rest
        .trim_start()
        .strip_prefix('`')
        .and_then(|rest| rest.split_once("` is missing"))
        .map(|(key, _)| key);
    let field = [key, missing.unwrap_or_default()].join(".").trim_matches('.').to_owned();
    Failure {
        status: StatusCode::UNPROCESSABLE_ENTITY,
        field: Some(field).filter(|field| !field.is_empty()),
        message: message.trim_start_matches(": ").into(),
    }
}
