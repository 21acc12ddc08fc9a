//! The decimal digits of a float by Loitsch's Grisu2, with the parameters of the JSON library that
//! Nix uses. They read back as the same float, but now and then they are not the fewest or the
//! nearest, so no formatter that is better will do: JSON goes into hashes.

/// `significand × 2^exponent`.
#[derive(Clone, Copy)]
struct Binary {
    significand: u64,
    exponent: i32,
}

impl Binary {
    fn with_exponent(self, exponent: i32) -> Self {
        Self { significand: self.significand << (self.exponent - exponent), exponent }
    }

    fn normalized(self) -> Self {
        self.with_exponent(self.exponent - self.significand.leading_zeros() as i32)
    }

    /// The upper half of the product, rounded.
    fn times(self, other: Self) -> u64 {
        ((u128::from(self.significand) * u128::from(other.significand) + (1 << 63)) >> 64) as u64
    }

    fn power_of_ten(power: i32) -> Self {
        // With 124 bits, the error of 300 steps stays far from the 64 that are kept.
        let (mut wide, mut exponent) = (1u128 << 123, -123);
        for _ in 0..power.abs() {
            (wide, exponent) =
                if power > 0 { (wide * 10, exponent) } else { ((wide << 4) / 10, exponent - 4) };
            let excess = 4 - wide.leading_zeros();
            (wide, exponent) = (wide >> excess, exponent + excess as i32);
        }
        Self { significand: ((wide + (1 << 59)) >> 60) as u64, exponent: exponent + 60 }
    }
}

/// The digits of a positive finite float, and the power of ten that the last one stands for.
pub(crate) fn digits(float: f64) -> (u64, i32) {
    let (fraction, biased) = (float.to_bits() & ((1 << 52) - 1), (float.to_bits() >> 52) as i32);
    let (significand, exponent) =
        if biased == 0 { (fraction, -1074) } else { (fraction | 1 << 52, biased - 1075) };
    // Whatever lies between the midpoints to its neighbours reads back as this float.
    let quarters = |significand| Binary { significand, exponent: exponent - 2 };
    let high = quarters(4 * significand + 2).normalized();
    let low = quarters(4 * significand - if fraction == 0 && biased > 1 { 1 } else { 2 });

    // Scale by one of every eighth power of ten, so that the point falls 32 to 60 bits from the end.
    let wanted = -61 - high.exponent;
    let power = (wanted * 78913 / (1 << 18) + i32::from(wanted > 0) + 307) / 8 * 8 - 300;
    let scale = Binary::power_of_ten(power);
    let scaled = |number: Binary| u128::from(number.with_exponent(high.exponent).times(scale));
    let (top, one) = (scaled(high) - 1, 1u128 << -(high.exponent + scale.exponent + 64));
    let (mut width, mut distance) =
        (top - scaled(low) - 1, top - scaled(quarters(4 * significand)));

    // Take digits of the top until what is left of it is within the interval.
    let mut place = (top / one).ilog10() as i32;
    let (mut unit, mut rest, mut digits) = (one * 10u128.pow(place as u32), top, 0);
    loop {
        (digits, rest) = (digits * 10 + (rest / unit) as u64, rest % unit);
        if rest <= width {
            break;
        }
        if place > 0 {
            unit /= 10;
        } else {
            (rest, width, distance) = (rest * 10, width * 10, distance * 10);
        }
        place -= 1;
    }
    // Then step down while that stays in the interval and comes nearer to the float.
    while rest + unit <= width && (rest + unit).abs_diff(distance) < distance.saturating_sub(rest) {
        (digits, rest) = (digits - 1, rest + unit);
    }
    (digits, place - power)
}
