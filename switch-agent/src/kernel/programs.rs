//! The eBPF programs: loading them into the kernel, and running a frame through them.

use std::{
    cell::RefCell,
    io,
    os::fd::{AsFd, OwnedFd},
    rc::Rc,
};

use anyhow::{Context, Result};
use aya::{
    Ebpf, TestRun, TestRunOptions,
    programs::{self, SchedClassifier, Xdp},
};

/// The programs' names, by which they are also known on an interface.
pub const TC_PROGRAM: &str = "tidegate_tc";
pub const XDP_PROGRAM: &str = "tidegate_xdp";
pub const QUEUE_PROGRAM: &str = "tidegate_queue";
const SEGMENT_PROGRAM: &str = "tidegate_segment";
const INJECT_PROGRAM: &str = "tidegate_inject";

pub struct Program {
    pub fd: OwnedFd,
    pub id: u32,
}

#[derive(Clone)]
pub struct Programs(Rc<RefCell<Ebpf>>);

impl Programs {
    pub(super) fn new(ebpf: Ebpf) -> Result<Self> {
        let programs = Self(Rc::new(RefCell::new(ebpf)));
        programs.load(INJECT_PROGRAM)?;
        programs.tc()?;
        Ok(programs)
    }

    pub fn tc(&self) -> Result<Program> {
        self.load(TC_PROGRAM)
    }

    /// It is loaded when it is first needed, since the verifier takes its time.
    pub fn xdp(&self) -> Result<Program> {
        self.load(XDP_PROGRAM)
    }

    /// The classifier of a shaped port's qdisc.
    pub fn queue(&self) -> Result<Program> {
        self.load(QUEUE_PROGRAM)
    }

    /// The filter at the far end of the segmenter.
    pub fn segment(&self) -> Result<Program> {
        self.load(SEGMENT_PROGRAM)
    }

    fn load(&self, name: &'static str) -> Result<Program> {
        let mut ebpf = self.0.borrow_mut();
        let program = ebpf.program_mut(name).context(name)?;
        if program.fd().is_err() {
            let loaded = match &mut *program {
                programs::Program::Xdp(xdp) => Xdp::load(xdp),
                other => <&mut SchedClassifier>::try_from(other)?.load(),
            };
            loaded.with_context(|| format!("the kernel refused the program {name}"))?;
        }
        Ok(Program { fd: program.fd()?.as_fd().try_clone_to_owned()?, id: program.info()?.id() })
    }

    /// Runs a frame through the program for packet-outs and traces.
    pub(super) fn inject(&self, frame: &[u8], context: &[u8]) -> io::Result<()> {
        let ebpf = self.0.borrow();
        let program = ebpf.program(INJECT_PROGRAM).ok_or(io::ErrorKind::NotFound)?;
        let program: &SchedClassifier = program.try_into().map_err(io::Error::other)?;
        let options =
            TestRunOptions { data_in: Some(frame), ctx_in: Some(context), ..TestRunOptions::new() };
        program.test_run(options).map(drop).map_err(io::Error::other)
    }
}
