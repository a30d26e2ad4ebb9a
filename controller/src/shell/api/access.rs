//! Who may use the API. A page from another site may not, even in a browser on this machine.

use std::net::IpAddr;

use axum::{
    extract::{Request, State},
    http::{HeaderName, HeaderValue, StatusCode, header, uri::Authority},
    middleware::Next,
    response::{IntoResponse, Response},
};
use ring::digest::{SHA256, digest};

use super::Failure;
use crate::shell::shared::Shared;

const HEADERS: [(HeaderName, &str); 3] = [
    (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'",
    ),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CACHE_CONTROL, "no-store"),
];

/// The time that it takes tells nothing of where they differ.
pub fn is_same_secret(given: &str, secret: &str) -> bool {
    digest(&SHA256, given.as_bytes()).as_ref() == digest(&SHA256, secret.as_bytes()).as_ref()
}

fn check(request: &Request, token: Option<&str>) -> Result<(), Failure> {
    let text = |name| {
        request.headers().get(name).map(|value: &HeaderValue| value.to_str().unwrap_or_default())
    };
    let host = text(header::HOST).unwrap_or_default();
    if text(header::ORIGIN)
        .is_some_and(|origin| origin.split_once("://").is_none_or(|(_, site)| site != host))
    {
        return Err(Failure::new(
            StatusCode::FORBIDDEN,
            "Origin: a page from another site may not use this API",
        ));
    }
    let Some(token) = token else {
        // Any other name could be another site's, pointed at this machine.
        let is_local = |host: Authority| {
            host.host() == "localhost"
                || host.host().trim_matches(['[', ']']).parse::<IpAddr>().is_ok()
        };
        let why = "Host: without a token, the API answers only to localhost or to an address";
        return host
            .parse()
            .is_ok_and(is_local)
            .then_some(())
            .ok_or_else(|| Failure::new(StatusCode::FORBIDDEN, why));
    };
    // The page's own files tell nothing of the network.
    let is_public = matches!(request.uri().path(), "/" | "/page.js" | "/map.js" | "/page.css");
    let given = text(header::AUTHORIZATION)
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    match is_public || given.is_some_and(|(_, given)| is_same_secret(given, token)) {
        true => Ok(()),
        false => Err(Failure::new(
            StatusCode::UNAUTHORIZED,
            "Authorization: send `Bearer` and the API's token",
        )),
    }
}

pub async fn guard(State(shared): State<Shared>, request: Request, next: Next) -> Response {
    let mut response = match check(&request, shared.credentials().api_token.as_deref()) {
        Ok(()) => next.run(request).await,
        Err(failure) => failure.into_response(),
    };
    response
        .headers_mut()
        .extend(HEADERS.map(|(name, value)| (name, HeaderValue::from_static(value))));
    if response.status() == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}
