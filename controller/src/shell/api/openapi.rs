//! `/api/openapi.json`, in OpenAPI 3.1. An answer's schema is derived from the type that is sent.

use schemars::{JsonSchema, SchemaGenerator, generate::SchemaSettings};
use serde_json::{Map, Value, json};

use super::{Failure, ROUTES_AT_ONCE};
use crate::{
    config::Declaration,
    controller::{Controller, views},
    messages::event::Event,
    shell::metrics,
};

const JSON: &str = "application/json";
const FAILURES: [(u16, &str); 10] = [
    (400, "The body is not JSON, or the path is not UTF-8"),
    (401, "The token is missing or wrong"),
    (403, "The request may come from a page of another site"),
    (404, "There is no such name"),
    (408, "The body did not come"),
    (409, "It conflicts with the network, or with what is declared"),
    (413, "The body is too large"),
    (415, "The content type is not application/json"),
    (422, "A field is unknown, missing or invalid"),
    (503, "The change cannot be stored now"),
];

struct Description {
    schemas: SchemaGenerator,
    paths: Value,
}

fn answer(what: &str, media_type: &str, schema: Value) -> Value {
    json!({"description": what, "content": {media_type: {"schema": schema}}})
}

impl Description {
    fn schema<T: JsonSchema>(&mut self) -> Value {
        self.schemas.subschema_for::<T>().into()
    }

    /// Adds the operation `METHOD PATH`, with those `failures` beside the ones that all can have.
    fn add(&mut self, request: &str, summary: &str, failures: &[u16]) -> &mut Value {
        let (method, path) = request.split_once(' ').unwrap_or_default();
        let failure = self.schema::<Failure>();
        let responses: Map<_, _> = FAILURES
            .iter()
            .filter(|(status, _)| [401, 403].iter().chain(failures).any(|it| it == status))
            .map(|(status, what)| (status.to_string(), answer(what, JSON, failure.clone())))
            .collect();
        let item = &mut self.paths[path];
        if path.contains("{name}") {
            let name = json!({"type": "string", "minLength": 1, "maxLength": 48});
            item["parameters"] =
                json!([{"name": "name", "in": "path", "required": true, "schema": name}]);
        }
        let words = path.split(|c: char| !c.is_alphabetic()).filter(|it| !["", "api"].contains(it));
        let id = words.fold(method.to_owned(), |id, word| format!("{id}_{word}"));
        item[method] = json!({"operationId": id, "summary": summary, "responses": responses});
        &mut item[method]
    }

    fn add_view<'a, T: JsonSchema>(&mut self, path: &str, what: &str, _: fn(&'a Controller) -> T) {
        let found = answer(what, JSON, self.schema::<T>());
        self.add(&format!("get {path}"), what, &[])["responses"]["200"] = found;
    }

    fn add_action(&mut self, request: &str, summary: &str, failures: &[u16]) {
        self.add(request, summary, failures)["responses"]["204"] = json!({"description": "Done"});
    }

    fn add_declarations(&mut self, kind: &str, is_stream: bool) {
        let all = format!("/api/{kind}s");
        let one = format!("{all}/{{name}}");
        let found = answer(&format!("The {kind}"), JSON, self.schema::<views::FlowView<'_>>());
        self.add_view(&all, &format!("The declared {kind}s"), |it| views::flows(it, false));
        self.add(&format!("get {one}"), &format!("One {kind}"), &[400, 404, 422])["responses"]["200"] =
            found.clone();
        self.add_action(
            &format!("delete {one}"),
            &format!("Withdraws a {kind}"),
            &[400, 404, 422, 503],
        );
        for (request, summary, has_name) in [
            (format!("post {all}"), format!("Declares a {kind}"), true),
            (format!("put {one}"), format!("Declares a {kind}, or replaces it"), false),
        ] {
            let operation = self.add(&request, &summary, &[400, 404, 408, 409, 413, 415, 422, 503]);
            operation["requestBody"] =
                json!({"required": true, "content": {JSON: body(is_stream, has_name)}});
            operation["responses"]["200"] = found.clone();
            operation["responses"]["201"] = found.clone();
        }
    }
}

/// The keys are those that the configuration's reader takes. It takes a number for text, and a key
/// that is null counts as left out.
fn body(is_stream: bool, has_name: bool) -> Value {
    let mut required = vec!["from", "to"];
    required.extend(has_name.then_some("name"));
    required.extend(is_stream.then_some("deadline"));
    let property = |key: &str| {
        let (mut kinds, what) = match key {
            "name" => (vec!["string", "number"], "Up to 48 bytes"),
            "from" | "to" => (vec!["string", "number"], "A host, or SWITCH:PORT"),
            "rate" => (vec!["string", "number"], "What to reserve, such as 40Mbit"),
            "protection" => (vec!["string"], "The failures to survive, such as link, node or none"),
            "multipath" => (vec!["boolean"], "Whether it may be split over several paths"),
            "match" => (vec!["object"], "The header fields of its frames"),
            "sent" => (vec!["object"], "Where a frame carries its send time"),
            "deadline" | "silence" | "skew" | "window" | "hold" => {
                (vec!["string", "number"], "A duration with its unit, such as 5ms")
            }
            _ => return json!({"description": "As in the configuration file"}),
        };
        kinds.extend((!required.contains(&key)).then_some("null"));
        json!({"type": kinds, "description": what})
    };
    let keys = Declaration::keys(is_stream).into_iter();
    let properties: Map<_, _> = keys.map(|key| (key.into(), property(key))).collect();
    let mut example = json!({"from": "10.0.0.1", "to": "10.0.0.2", "rate": "1Mbit"});
    example["match"] = json!({"udp_dst": 5001 + 2 * u16::from(is_stream) + u16::from(has_name)});
    if has_name {
        example["name"] = if is_stream { "arm" } else { "camera" }.into();
    }
    if is_stream {
        example["sent"] = json!({"from": "payload"});
        example["deadline"] = "50ms".into();
    }
    let schema = json!({
        "type": "object",
        "required": required,
        "properties": properties,
        "additionalProperties": {"type": "null"},
    });
    json!({"schema": schema, "example": example})
}

pub fn document() -> Value {
    let settings = SchemaSettings::draft2020_12()
        .for_serialize()
        .with(|settings| settings.definitions_path = "/components/schemas".into());
    let mut api = Description { schemas: settings.into_generator(), paths: json!({}) };
    api.add_view("/api/status", "What is wrong, and the size of the network", views::status);
    api.add_view("/api/topology", "The switches, links and hosts", views::topology);
    api.add_view("/api/cluster", "The instances of the cluster", views::cluster);
    api.add_view("/api/domains", "This domain, its peers, and routes between them", views::domains);
    api.add_declarations("flow", false);
    api.add_declarations("stream", true);
    api.add_action("post /api/reload", "Reads the configuration file again", &[409, 422, 503]);
    for (method, summary) in [("put", "Drains an instance"), ("delete", "Ends its draining")] {
        let request = format!("{method} /api/cluster/{{name}}/drain");
        api.add_action(&request, summary, &[400, 404, 409, 422, 503]);
    }

    let page = answer("A page of routes", JSON, api.schema::<Vec<views::RouteView>>());
    let routes = api.add("get /api/routes", "The routes, those of declared flows first", &[422]);
    routes["responses"]["200"] = page;
    let limit = json!({"type": "integer", "minimum": 0, "maximum": ROUTES_AT_ONCE});
    routes["parameters"] = json!([
        {"name": "after", "in": "query", "description": "The last id of the page before", "schema": {"type": "string"}},
        {"name": "limit", "in": "query", "schema": limit},
    ]);

    // OpenAPI 3.1 cannot give the items of a stream a schema.
    api.schema::<Event>();
    let events = "Server-sent events without end. Each is an `Event`, or has the type `skipped`";
    for (request, what, media_type, kind) in [
        ("get /api/events", events, "text/event-stream", "string"),
        ("get /metrics", "The metrics, for Prometheus", metrics::CONTENT_TYPE, "string"),
        ("get /api/openapi.json", "This description", JSON, "object"),
    ] {
        api.add(request, what, &[])["responses"]["200"] =
            answer(what, media_type, json!({"type": kind}));
    }
    json!({
        "openapi": "3.1.0",
        "info": {
            "title": "Tidegate's controller",
            "version": env!("CARGO_PKG_VERSION"),
            "description": "Rates are in bit/s. Later releases may add fields.",
        },
        // A token is needed only if one is configured.
        "security": [{}, {"token": []}],
        "paths": api.paths,
        "components": {
            "schemas": api.schemas.take_definitions(true),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    })
}
