//! A session's rules, one echo at a time.

use std::time::Duration;

use super::{Session, State, check_interval};

const INTERVAL: Duration = Duration::from_millis(5);

fn session(state: State) -> Session {
    Session::new(state, INTERVAL, [7, 1000])
}

/// One that is up, and knows that its link is short.
fn answered() -> Session {
    let mut session = session(State::Up);
    exchange(&mut session, 1, true);
    session
}

/// Sends `count` echoes, which all return or are all lost.
fn exchange(session: &mut Session, count: usize, is_answered: bool) -> State {
    for _ in 0..count {
        session.handle_sent();
        session.judge(if is_answered { session.sequence() } else { 0 });
    }
    session.state()
}

/// Mutes the link, and counts the answers that it then takes to be up.
fn answers_after_a_failure(session: &mut Session) -> usize {
    assert_eq!(exchange(session, 3, false), State::Mute);
    (1..10_000).find(|_| exchange(session, 1, true) == State::Up).unwrap()
}

#[test]
fn three_misses_in_a_row_make_a_port_mute_and_fewer_do_not() {
    let mut session = answered();
    for _ in 0..10 {
        assert_eq!(exchange(&mut session, 2, false), State::Up);
        exchange(&mut session, 1, true);
    }
    assert_eq!(exchange(&mut session, 3, false), State::Mute);
    exchange(&mut session, 300, false);
    let counts = session.counts();
    assert_eq!((counts.sent, counts.missed, counts.failures), (334, 323, 1));
}

#[test]
fn a_neighbour_that_has_never_answered_is_asked_slowly_and_not_blamed() {
    let mut session = session(State::Unanswered);
    assert_eq!(exchange(&mut session, 1000, false), State::Unanswered);
    assert_eq!(session.wait(), Duration::from_millis(100));
    exchange(&mut session, 2, true);
    assert_eq!(session.wait(), INTERVAL);
    assert_eq!(exchange(&mut session, 3, false), State::Unanswered, "stray answers");
    assert_eq!(exchange(&mut session, 3, true), State::Up);
}

#[test]
fn an_echo_that_was_not_sent_is_not_missed() {
    let mut session = answered();
    for _ in 0..10 {
        session.judge(0);
    }
    assert_eq!((session.state(), session.counts().missed), (State::Up, 0));
}

#[test]
fn only_a_new_number_that_was_sent_is_an_answer() {
    for offset in [0, 100] {
        let mut session = answered();
        exchange(&mut session, 1, true);
        let returned = session.sequence() + offset;
        for _ in 0..3 {
            session.handle_sent();
            session.judge(returned);
        }
        assert_eq!(session.state(), State::Mute);
    }
}

/// Sends `count` echoes over an empty link whose round trip takes ten intervals.
fn exchange_over_a_long_link(session: &mut Session, count: usize) -> State {
    for _ in 0..count {
        session.handle_sent();
        session.judge(session.sequence() - 10);
    }
    session.state()
}

#[test]
fn a_long_link_survives_stalls_and_restarts_and_still_fails_after_three_misses() {
    for state in [State::Unanswered, State::Up] {
        let mut session = session(state);
        for _ in 0..50 {
            assert_eq!(exchange_over_a_long_link(&mut session, 30), State::Up);
            // During a stall, all that was under way returns.
            session.judge(session.sequence());
        }
        exchange_over_a_long_link(&mut session, 30);
        assert_eq!(exchange(&mut session, 2, false), State::Up);
        assert_eq!(session.counts().failures, 0);
        assert_eq!(exchange(&mut session, 1, false), State::Mute);
    }
}

#[test]
fn a_spell_of_long_round_trips_is_forgotten() {
    let mut session = session(State::Up);
    exchange_over_a_long_link(&mut session, 30);
    exchange(&mut session, 512, true);
    assert_eq!(exchange(&mut session, 3, false), State::Mute);
}

#[test]
fn a_link_that_failed_while_there_was_no_agent_turns_mute() {
    assert_eq!(exchange(&mut session(State::Up), 53, false), State::Mute);
}

#[test]
fn a_flapping_link_is_held_ever_longer_until_it_has_been_stable() {
    let mut session = answered();
    let answers: Vec<_> = (0..7).map(|_| answers_after_a_failure(&mut session)).collect();
    assert_eq!(answers, [50, 100, 200, 400, 800, 1600, 1600]);
    exchange(&mut session, 6000, true);
    assert_eq!(answers_after_a_failure(&mut session), 50);
}

#[test]
fn a_failure_during_the_hold_starts_it_again_and_a_single_loss_does_not() {
    let mut session = session(State::Mute);
    exchange(&mut session, 49, true);
    exchange(&mut session, 3, false);
    assert_eq!(exchange(&mut session, 49, true), State::Mute);
    exchange(&mut session, 1, false);
    assert_eq!(exchange(&mut session, 1, true), State::Up);
}

#[test]
fn looping_an_echo_back_keeps_its_checksum_right() {
    let mut echo = session(State::Up).next_echo([2; 6]);
    echo.loop_back([4; 6]);
    let header = &bytemuck::bytes_of(&echo)[14..34];
    assert_eq!((echo.ttl, echo.eth_src), (254, [4; 6]));
    assert_eq!(pnet::util::checksum(header, 5).to_be_bytes(), echo.ip_checksum);
}

#[test]
fn echoes_may_not_crowd_a_shaped_port() {
    let refusal = check_interval(INTERVAL, Some(1_000_000)).unwrap_err();
    assert!(refusal.ends_with("send one every 20ms"), "{refusal}");
    assert!(check_interval(Duration::from_millis(20), Some(1_000_000)).is_ok());
}
