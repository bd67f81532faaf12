// Generated from IDL by orbgate-idl.

/// The module `Bank`.
#[allow(dead_code, unreachable_patterns, unreachable_pub, clippy::approx_constant, clippy::disallowed_names, clippy::enum_variant_names, clippy::large_enum_variant, clippy::len_without_is_empty, clippy::manual_range_patterns, clippy::match_single_binding, clippy::module_inception, clippy::new_ret_no_self, clippy::redundant_pattern_matching, clippy::result_large_err, clippy::should_implement_trait, clippy::too_many_arguments, clippy::type_complexity, clippy::upper_case_acronyms, clippy::use_self, clippy::wrong_self_convention)]
pub mod bank {
    /// `exception Bank::NoFunds`
    #[derive(Clone, Debug, PartialEq)]
    pub struct NoFunds {
        /// `long long missing`
        pub missing: i64,
    }

    impl ::orbgate_stubs::Cdr for NoFunds {
        fn encode(&self, out: &mut ::orbgate_stubs::Encoder<'_>) -> ::orbgate_stubs::Marshalled {
            out.exception("IDL:Bank/NoFunds:1.0")?;
            out.put(&self.missing)?;
            Ok(())
        }

        fn decode(from: &mut ::orbgate_stubs::Decoder<'_>) -> ::orbgate_stubs::Marshalled<Self> {
            from.exception("IDL:Bank/NoFunds:1.0");
            Ok(Self {
                missing: from.get()?,
            })
        }
    }

    impl ::orbgate_stubs::Described for NoFunds {
        fn type_code() -> ::orbgate_stubs::TypeCode {
            super::IDL.type_code("Bank::NoFunds")
        }
    }

    impl ::std::fmt::Display for NoFunds {
        fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
            write!(f, "{self:?}")
        }
    }

    impl ::std::error::Error for NoFunds {}

    /// A reference to an object of `Bank::Account`. The default is nil.
    #[derive(Clone, Debug, Default, PartialEq)]
    pub struct Account {
        object: ::orbgate_stubs::Object,
    }

    impl Account {
        /// `long long balance()`
        pub async fn balance(&self) -> Result<i64, ::orbgate_stubs::SystemException> {
            self.object.invoke(account::Balance {}).await
        }

        /// Fails if it would overdraw the account.
        ///
        /// `void withdraw(in long long cents)`
        pub async fn withdraw(&self, cents: i64) -> Result<(), account::WithdrawError> {
            self.object.invoke(account::Withdraw { cents }).await
        }
    }

    impl ::orbgate_stubs::Interface for Account {
        const NAME: &str = "Bank::Account";
        const IDS: &[&str] = &["IDL:Bank/Account:1.0"];

        fn unchecked(object: ::orbgate_stubs::Object) -> Self {
            Self { object }
        }

        fn as_object(&self) -> &::orbgate_stubs::Object {
            &self.object
        }
    }

    /// What a servant of `Bank::Account` implements, each as an `async fn`.
    pub trait AccountServant: Send + Sync + 'static {
        /// `long long balance()`
        fn balance(&self) -> impl ::std::future::Future<Output = Result<i64, ::orbgate_stubs::SystemException>> + Send;

        /// Fails if it would overdraw the account.
        ///
        /// `void withdraw(in long long cents)`
        fn withdraw(&self, cents: i64) -> impl ::std::future::Future<Output = Result<(), account::WithdrawError>> + Send;
    }

    impl<S: AccountServant> ::orbgate_stubs::Serve<S> for Account {
        fn dispatch<'a>(servant: &'a S, call: ::orbgate_stubs::Incoming<'a>) -> ::orbgate_stubs::orb::Answer<'a> {
            match call.operation() {
                "balance" => call.serve(move |_: account::Balance| AccountServant::balance(servant)),
                "withdraw" => call.serve(move |it: account::Withdraw| AccountServant::withdraw(servant, it.cents)),
                _ => call.refuse(),
            }
        }
    }

    /// What belongs to `Bank::Account`.
    pub mod account {
        /// The arguments of `Bank::Account::balance`.
        #[derive(Clone, Debug, PartialEq)]
        pub struct Balance {}

        impl ::orbgate_stubs::Cdr for Balance {
            fn encode(&self, _: &mut ::orbgate_stubs::Encoder<'_>) -> ::orbgate_stubs::Marshalled {
                Ok(())
            }

            fn decode(_: &mut ::orbgate_stubs::Decoder<'_>) -> ::orbgate_stubs::Marshalled<Self> {
                Ok(Self {})
            }
        }

        impl ::orbgate_stubs::Operation for Balance {
            const NAME: &str = "balance";
            const IDL: Option<&::orbgate_stubs::Idl> = Some(&super::super::IDL);
            type Output = i64;
            type Error = ::orbgate_stubs::SystemException;
        }

        /// The arguments of `Bank::Account::withdraw`.
        #[derive(Clone, Debug, PartialEq)]
        pub struct Withdraw {
            /// `long long cents`
            pub cents: i64,
        }

        impl ::orbgate_stubs::Cdr for Withdraw {
            fn encode(&self, out: &mut ::orbgate_stubs::Encoder<'_>) -> ::orbgate_stubs::Marshalled {
                out.put(&self.cents)?;
                Ok(())
            }

            fn decode(from: &mut ::orbgate_stubs::Decoder<'_>) -> ::orbgate_stubs::Marshalled<Self> {
                Ok(Self {
                    cents: from.get()?,
                })
            }
        }

        impl ::orbgate_stubs::Operation for Withdraw {
            const NAME: &str = "withdraw";
            const IDL: Option<&::orbgate_stubs::Idl> = Some(&super::super::IDL);
            type Output = ();
            type Error = WithdrawError;
        }

        /// How `Bank::Account::withdraw` can fail.
        #[derive(Clone, Debug, PartialEq)]
        pub enum WithdrawError {
            /// `IDL:Bank/NoFunds:1.0`
            NoFunds(super::NoFunds),
            /// `CORBA::SystemException`
            System(::orbgate_stubs::SystemException),
        }

        impl From<super::NoFunds> for WithdrawError {
            fn from(exception: super::NoFunds) -> Self {
                Self::NoFunds(exception)
            }
        }

        impl From<::orbgate_stubs::SystemException> for WithdrawError {
            fn from(exception: ::orbgate_stubs::SystemException) -> Self {
                Self::System(exception)
            }
        }

        impl ::orbgate_stubs::Raised for WithdrawError {
            fn exception(&self) -> ::orbgate_stubs::Exception<'_> {
                match self {
                    Self::NoFunds(it) => ::orbgate_stubs::Exception::User(it),
                    Self::System(it) => ::orbgate_stubs::Exception::System(it),
                }
            }

            fn decode(id: &str, from: &mut ::orbgate_stubs::Decoder<'_>) -> ::orbgate_stubs::Marshalled<Self> {
                match id {
                    "IDL:Bank/NoFunds:1.0" => from.get().map(Self::NoFunds),
                    _ => Ok(Self::System(from.unlisted())),
                }
            }
        }

        impl ::std::fmt::Display for WithdrawError {
            fn fmt(&self, f: &mut ::std::fmt::Formatter<'_>) -> ::std::fmt::Result {
                ::std::fmt::Display::fmt(&::orbgate_stubs::Raised::exception(self), f)
            }
        }

        impl ::std::error::Error for WithdrawError {}
    }
}

/// The IDL that this code was generated from.
#[allow(dead_code, unreachable_pub)]
pub static IDL: ::orbgate_stubs::Idl = ::orbgate_stubs::Idl::new(
    ::orbgate_stubs::Embedded {
        include: &[],
        roots: &[("sample/bank.idl", 0, "", 0)],
        files: &[
            (&["sample/bank.idl"], "module Bank {\n  exception NoFunds { long long missing; };\n\n  interface Account {\n    long long balance();\n    // Fails if it would overdraw the account.\n    void withdraw(in long long cents) raises (NoFunds);\n  };\n};\n"),
            (&["<definitions>"], ""),
        ],
    },
    &[],
);
