//! Whatever a peer sends, decoding ends in a message or an error.

use openflow::{
    Action, Band, BandKind, Bucket, Field, FlowMod, GroupCommand, GroupKind, GroupMod, Instruction,
    Match, Message, MeterCommand, MeterFlags, MeterMod, Oxm, PacketOut,
    multipart::{FlowFilter, Part, Request},
};
use proptest::{prelude::*, sample::Index, test_runner::RngSeed};

fn nested_messages() -> Vec<Message> {
    let fields =
        Match::default().with(Field::EthType, 0x86ddu16).with_masked(Field::Ipv6Dst, 1u8, 3);
    let actions = vec![
        Action::PushVlan(0x8100),
        Action::SetField(Oxm::exact(Field::VlanPcp, 7u8)),
        Action::output(2),
    ];
    let instructions = vec![
        Instruction::Meter(1),
        Instruction::WriteActions(actions.clone()),
        Instruction::WriteMetadata { value: 1, mask: 3 },
        Instruction::GotoTable(1),
    ];
    vec![
        Message::FlowMod(FlowMod { fields: fields.clone(), instructions, ..FlowMod::default() }),
        Message::PacketOut(PacketOut::new(actions.clone(), vec![0; 20])),
        Message::GroupMod(GroupMod {
            command: GroupCommand::Add,
            kind: GroupKind::All,
            group_id: 1,
            buckets: vec![Bucket::new(actions); 2],
        }),
        Message::MeterMod(MeterMod {
            command: MeterCommand::Add,
            flags: MeterFlags::KBPS,
            meter_id: 1,
            bands: vec![Band {
                rate: 1,
                burst_size: 2,
                kind: BandKind::DscpRemark { prec_level: 1 },
            }],
        }),
        Message::MultipartRequest(Part::last(Request::Flow(FlowFilter {
            fields,
            ..FlowFilter::default()
        }))),
    ]
}

#[test]
fn nested_messages_survive_a_round_trip() {
    for message in nested_messages() {
        assert_eq!(Message::decode(&message.encode(1).unwrap()), Ok(message));
    }
}

#[test]
fn an_unknown_duration_means_the_same_when_sent_on() {
    let port_stats =
        [&[4, 19, 0, 128, 0, 0, 0, 1, 0, 4, 0, 0, 0, 0, 0, 0][..], &[0xff; 112]].concat();
    let message = Message::decode(&port_stats).unwrap();
    assert_eq!(Message::decode(&message.encode(1).unwrap()), Ok(message));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 20_000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_damaged_message_is_refused_or_means_the_same_when_sent_on(
        message in prop::sample::select(nested_messages()),
        damage in prop::collection::vec((any::<Index>(), prop_oneof![0..32u8, any::<u8>()]), 1..4),
        cut in prop::option::weighted(0.2, any::<Index>()),
    ) {
        let mut frame = message.encode(1).unwrap().to_vec();
        for (place, byte) in damage {
            *place.get_mut(&mut frame) = byte;
        }
        if let Some(cut) = cut {
            let len = 8 + cut.index(frame.len() - 8);
            frame.truncate(len);
            frame[2..4].copy_from_slice(&(len as u16).to_be_bytes());
        }
        if let Ok(message) = Message::decode(&frame) {
            prop_assert_eq!(Message::decode(&message.encode(1).unwrap()), Ok(message));
        }
    }
}
