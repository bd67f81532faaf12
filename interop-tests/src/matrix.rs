//! `matrix.idl` in Rust: its generated code, an echo, and a client as matrix.cc has one.

use orbgate_stubs::{
    Any, Interface, LongDouble, Object, Operation, Outcome, SystemException, WChar,
};

pub use matrix::*;

include!(concat!(env!("OUT_DIR"), "/matrix.rs"));

/// Answers with its argument.
pub struct Mirror;

/// The three objects of a run.
pub struct Trial {
    /// It has the samples.
    pub oracle: Oracle,
    /// It answers with its argument.
    pub echo: Echo,
    /// It notes what it is given.
    pub judge: Echo,
}

macro_rules! with_cases {
    ($($name:ident $request:ident,)*) => {
        /// The names of the cases.
        pub const CASES: &[&str] = &[$(stringify!($name),)* "raising", "both_ways", "own_exception"];

        impl EchoServant for Mirror {
            $(async fn $name(&self, value: <echo::$request as Operation>::Output) -> Outcome<echo::$request> {
                Ok(value)
            })*

            async fn raising(&self, content: Mixed, extra: Any) -> Outcome<echo::Raising> {
                Err(Carried { content, extra }.into())
            }

            async fn both_ways(&self, kept: Mixed) -> Outcome<echo::BothWays> {
                Ok(echo::BothWaysReply { result: kept.clone(), copied: kept.clone(), kept })
            }

            async fn calls(&self) -> Outcome<echo::Calls> {
                Ok(0)
            }
        }

        impl Trial {
            async fn plain(&self, case: &str, number: i32) -> Result<(), SystemException> {
                let [oracle, echo, judge] = [self.oracle.as_object(), self.echo.as_object(), self.judge.as_object()];
                match case {
                    $(stringify!($name) => {
                        let value = oracle.invoke(samples::$request { number }).await?;
                        let value = echo.invoke(echo::$request { value }).await?;
                        judge.invoke(echo::$request { value }).await.map(drop)
                    })*
                    _ => unreachable!("{case}"),
                }
            }
        }
    };
}

include!(concat!(env!("OUT_DIR"), "/cases.rs"));

impl EitherServant for Mirror {}

impl Trial {
    /// Takes a sample, has it echoed, and gives that to the judge. What the oracle's ORB cannot read
    /// is compared here, and the judge gets a part of it.
    pub async fn run(&self, case: &str, number: i32) -> Result<(), Box<dyn std::error::Error>> {
        let Self { oracle, echo, judge } = self;
        let same = |is_same: bool| is_same.then_some(()).ok_or("differs");
        let carried = async || {
            let (content, extra) = (oracle.a_struct(number).await?, oracle.any_simple(0).await?);
            Ok::<_, SystemException>(Carried { content, extra })
        };
        match case {
            "a_wchar" => {
                let sample = WChar(['Ж', 'З'][number as usize]);
                same(echo.a_wchar(sample).await? == sample)?;
                judge.a_reference(&Object::default()).await?;
            }
            "a_long_double" => {
                let (place, number) =
                    (oracle.a_reference(0).await?, LongDouble::from_x87(0.1 + f64::from(number)));
                let echoed = echo.a_long_double(Precise { tag: 1, where_: place, number }).await?;
                same(echoed.number.x87_to_f64() == number.x87_to_f64())?;
                judge.a_reference(&echoed.where_).await?;
            }
            "own_exception" => {
                let echoed = echo.any_exception(Any::new(&carried().await?)?).await?;
                judge.a_struct(echoed.get::<Carried>()?.content).await?;
            }
            "both_ways" => {
                let echoed = echo.both_ways(oracle.a_struct(number).await?).await?;
                same(echoed.result == echoed.kept)?;
                judge.both_ways(echoed.copied).await?;
            }
            "raising" => {
                let mut raised = carried().await?;
                for object in [echo, judge] {
                    raised = match object.raising(raised.content, raised.extra).await {
                        Err(echo::RaisingError::Carried(again)) => again,
                        other => return Err(format!("{other:?}").into()),
                    };
                }
            }
            _ => Box::pin(self.plain(case, number)).await?,
        }
        Ok(())
    }
}
