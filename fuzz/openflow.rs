//! Whatever decodes has to mean the same when it is sent on.

#![no_main]

use bytes::BytesMut;
use openflow::{Message, split_frame, tidegate::LossReport};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut stream = BytesMut::from(data);
    while let Ok(Some((_, frame))) = split_frame(&mut stream) {
        check(&frame);
    }
    // With a header that fits, a change of length does not end the search at once.
    if let ([kind, body @ ..], Ok(len)) = (data, u16::try_from(data.len() + 7)) {
        check(&[&[4, kind % 32][..], &len.to_be_bytes(), &[0; 4], body].concat());
    }
});

fn check(frame: &[u8]) {
    let Ok(message) = Message::decode(frame) else { return };
    match &message {
        Message::FlowMod(flow) => {
            let _ = (flow.fields.validate(), flow.fields.to_string());
            flow.instructions.iter().for_each(|instruction| _ = instruction.to_string());
        }
        Message::Experimenter(message) => _ = LossReport::from_experimenter(message),
        _ => {}
    }
    if let Ok(encoded) = message.encode(0) {
        assert_eq!(Message::decode(&encoded), Ok(message));
    }
}
