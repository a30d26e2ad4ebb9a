//! The API against its own description, with schemathesis.

use testbed::{command, path_or_skip};

use crate::{
    rig::*,
    streams::{TRIANGLE, arm},
};

#[test]
fn the_api_is_as_its_description_says() {
    let tools = path_or_skip("TIDEGATE_SCHEMATHESIS");
    let _shared = share();
    let rig = Rig::new(TRIANGLE, "");
    // So that the lists have items, and the fields that may be null have values.
    assert_eq!(rig.controller.post("streams", &arm()).status, 201);
    rig.controller.wait_for("streams/arm", |stream| stream["state"] == "active");
    let mut schemathesis = command(tools.join("schemathesis"));
    schemathesis.args(["run", "http://127.0.0.1:8001/api/openapi.json", "--checks=all"]);
    // No schema can say which addresses and matches make a flow, and the events never end.
    schemathesis.args(["--exclude-checks=positive_data_acceptance", "--exclude-path=/api/events"]);
    schemathesis.args([
        "--seed=1",
        "--max-examples=10",
        "--phases=examples,coverage,fuzzing",
        "--no-color",
    ]);
    let output =
        schemathesis.env("NO_PROXY", "127.0.0.1").current_dir(rig.lab.dir()).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
}
