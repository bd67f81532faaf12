//! The numbers of IDL that Rust lacks.

/// The bits of a `long double`, which is IEEE binary128.
pub fn quadruple(value: f64) -> u128 {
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

/// A `fixed`: two digits an octet, and the sign last (§9.3.2.8). `None` if `text` is no such number.
pub fn pack_fixed(text: &str, digits: u16, scale: i16) -> Option<Vec<u8>> {
    let (unsigned, sign) = text.strip_prefix('-').map_or((text, 0xC), |rest| (rest, 0xD));
    let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
    let is_decimal = unsigned.bytes().any(|byte| byte.is_ascii_digit())
        && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
    let (whole, fraction) = (whole.trim_start_matches('0'), fraction.trim_end_matches('0'));
    let (all, after) = (usize::from(digits), usize::try_from(scale).unwrap_or(0));
    (is_decimal && whole.len() + after <= all && fraction.len() <= after).then_some(())?;
    let padded = format!("{whole:0>0$}{fraction:0<after$}", (all | 1) - after);
    let halves: Vec<u8> = padded.bytes().map(|digit| digit - b'0').chain([sign]).collect();
    Some(halves.chunks_exact(2).map(|pair| pair[0] << 4 | pair[1]).collect())
}

/// The `double` that is nearest to a `long double`.
pub fn nearest_double(bits: u128) -> f64 {
    let (exponent, fraction) = ((bits >> 112) as i32 & 0x7FFF, bits & ((1 << 112) - 1));
    let magnitude = match exponent {
        0 => 0.0,
        0x7FFF if fraction != 0 => f64::NAN,
        _ => {
            // In two steps, since a power of two on its own could overflow where the product does not.
            let power = (exponent - 16383).clamp(-2000, 2000);
            let mantissa = (fraction | 1 << 112) as f64 / 2_f64.powi(112);
            mantissa * 2_f64.powi(power / 2) * 2_f64.powi(power - power / 2)
        }
    };
    if bits >> 127 == 1 { -magnitude } else { magnitude }
}

/// A `fixed` in decimal.
pub fn spell_fixed(octets: &[u8], scale: i16) -> String {
    let mut digits: String = octets.iter().map(|octet| format!("{octet:02x}")).collect();
    let sign = if digits.pop() == Some('d') { "-" } else { "" };
    let (after, zeros) = (usize::try_from(scale).unwrap_or(0), scale.min(0).unsigned_abs().into());
    let digits = digits.trim_start_matches('0').to_owned() + &"0".repeat(zeros);
    let padded = "0".repeat((after + 1).saturating_sub(digits.len())) + &digits;
    let (whole, fraction) = padded.split_at(padded.len() - after);
    format!("{sign}{whole}{}{fraction}", if after > 0 { "." } else { "" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_double_has_the_bits_of_binary128() {
        for (double, bits) in [
            (1.0, 0x3FFF << 112),
            (-2.5, 0xC000_4000 << 96),
            (f64::from_bits(1), (16383 - 1074) << 112),
            (f64::INFINITY, 0x7FFF << 112),
        ] {
            assert_eq!((quadruple(double), nearest_double(bits)), (bits, double));
        }
    }

    #[test]
    fn a_fixed_is_padded_and_never_rounded() {
        assert_eq!(pack_fixed("-12.5", 6, 2).unwrap(), [0x00, 0x01, 0x25, 0x0D]);
        assert_eq!(pack_fixed("0.070", 3, 2).unwrap(), [0x00, 0x7C]);
        for wrong in ["1.234", "12345", "1e3", "", "-."] {
            assert_eq!(pack_fixed(wrong, 6, 2), None, "{wrong}");
        }
        assert_eq!(spell_fixed(&[0x00, 0x01, 0x25, 0x0D], 2), "-12.50");
        assert_eq!(spell_fixed(&[0x00, 0x7C], 2), "0.07");
        assert_eq!(spell_fixed(&[0x0C], 0), "0");
    }
}
