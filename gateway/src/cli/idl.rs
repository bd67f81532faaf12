//! `orbgate idl`.

use std::collections::HashSet;
use std::io::{BufWriter, Write};
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use orbgate_idl::{Interface, Loader};

// The flags of every command that reads IDL.
#[derive(Args)]
pub(super) struct Preprocessor {
    /// A folder to look for IDL files in
    #[arg(short = 'I', value_name = "DIR")]
    pub(super) include: Vec<PathBuf>,
    /// A macro for the IDL files
    #[arg(short = 'D', value_name = "NAME[=VALUE]")]
    pub(super) define: Vec<String>,
}

impl Preprocessor {
    pub(super) fn loader(&self) -> Loader {
        let mut loader = Loader::default();
        self.include.iter().for_each(|folder| loader.include(folder));
        self.define.iter().for_each(|definition| loader.define(definition));
        loader
    }
}

#[derive(Args)]
#[command(after_help = "Examples:
  orbgate idl bank.idl
  orbgate idl -I /usr/share/idl/omniORB --operations /usr/share/idl/omniORB/COS/CosNaming.idl")]
pub(super) struct Idl {
    #[command(flatten)]
    preprocessor: Preprocessor,
    /// Print `REPOSITORY_ID WIRE_NAME` for every operation and accessor, inherited ones too
    #[arg(long)]
    operations: bool,
    /// The IDL files. Each is read on its own, with what it includes
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
}

impl Idl {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let mut lines = Vec::new();
        for file in &self.files {
            let mut loader = self.preprocessor.loader();
            loader.file(file)?;
            lines.extend(loader.finish().interfaces().iter().flat_map(|each| self.lines(each)));
        }
        let (mut out, mut printed) = (BufWriter::new(out), HashSet::new());
        lines
            .iter()
            .filter(|line| printed.insert(*line))
            .try_for_each(|line| writeln!(out, "{line}"))?;
        Ok(out.flush()?)
    }

    fn lines(&self, Interface { name, id, operations, .. }: &Interface) -> Vec<String> {
        match (self.operations, operations.len()) {
            (true, _) => {
                operations.iter().map(|operation| format!("{id} {}", operation.name)).collect()
            }
            (false, 1) => vec![format!("{name} ({id}): 1 operation")],
            (false, count) => vec![format!("{name} ({id}): {count} operations")],
        }
    }
}
