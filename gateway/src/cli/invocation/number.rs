//! The numbers of IDL that Rust lacks.

use anyhow::{Context, Result, ensure};
use serde_json::Value;

/// JSON has no numbers for what is not finite, so those come as strings.
pub(super) fn float(number: &Value) -> Result<f64> {
    match number.as_str() {
        Some("NaN") => Ok(f64::NAN),
        Some("Infinity") => Ok(f64::INFINITY),
        Some("-Infinity") => Ok(f64::NEG_INFINITY),
        _ => number.as_f64().with_context(|| format!("{number} is no number")),
    }
}

/// The bits of a `long double`, which is IEEE binary128.
pub(super) fn quadruple(value: f64) -> u128 {
    let sign = u128::from(value.is_sign_negative()) << 127;
    if value == 0.0 {
        return sign;
    }
    if !value.is_finite() {
        return sign | 0x7FFF << 112 | u128::from(value.is_nan()) << 111;
    }
    // A subnormal double is a normal long double.
    let (value, shift) = if value.is_normal() { (value, 0) } else { (value * 2_f64.powi(64), 64) };
    let bits = u128::from(value.abs().to_bits());
    sign | ((bits << 60) + ((16383 - 1023 - shift) << 112))
}

/// A `fixed`: two digits an octet, and the sign last (§9.3.2.8).
pub(super) fn fixed(text: &str, digits: u16, scale: i16) -> Result<Vec<u8>> {
    let (unsigned, sign) = text.strip_prefix('-').map_or((text, 0xC), |rest| (rest, 0xD));
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let is_decimal = unsigned.bytes().any(|byte| byte.is_ascii_digit())
        && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
    let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
    let (all, after) = (usize::from(digits), usize::try_from(scale).unwrap_or(0));
    ensure!(
        is_decimal && whole.len() + after <= all && fraction.len() <= after,
        "{text} is no `fixed<{digits}, {scale}>`"
    );
    let padded = format!("{whole:0>0$}{fraction:0<after$}", (all | 1) - after);
    let halves: Vec<u8> = padded.bytes().map(|digit| digit - b'0').chain([sign]).collect();
    Ok(halves.chunks_exact(2).map(|pair| pair[0] << 4 | pair[1]).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_double_has_the_bits_of_binary128() {
        assert_eq!(quadruple(1.0), 0x3FFF << 112);
        assert_eq!(quadruple(-2.5), 0xC000_4000 << 96);
        assert_eq!(quadruple(f64::from_bits(1)), (16383 - 1074) << 112);
    }

    #[test]
    fn a_double_keeps_its_last_digit() {
        assert_eq!(float(&"945.2706955539223".parse().unwrap()).unwrap(), 945.270_695_553_922_3);
    }

    #[test]
    fn a_fixed_is_padded_and_never_rounded() {
        assert_eq!(fixed("-12.5", 6, 2).unwrap(), [0x00, 0x01, 0x25, 0x0D]);
        assert_eq!(fixed("0.070", 3, 2).unwrap(), [0x00, 0x7C]);
        for wrong in ["1.234", "12345", "1e3", "", "-."] {
            assert!(fixed(wrong, 6, 2).is_err(), "{wrong}");
        }
    }
}
