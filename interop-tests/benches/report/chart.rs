//! The charts in docs/charts.

use interop_tests::in_repository;
use plotters::coord::Shift;
use plotters::prelude::*;

const COLOURS: [RGBColor; 2] = [RGBColor(140, 140, 140), RGBColor(31, 111, 180)];
const FONT: (&str, u32) = ("sans-serif", 16);

/// Horizontal bars, each with its value.
pub(crate) fn bars(name: &str, title: &str, bars: &[(String, f64)]) {
    const LEFT: i32 = 310;
    const ROW: i32 = 28;
    let longest = bars.iter().map(|(_, value)| *value).fold(1.0, f64::max);
    draw(name, (720, (ROW * (bars.len() as i32 + 2)) as u32), |area| {
        area.draw(&Text::new(title, (10, 12), ("sans-serif", 19))).unwrap();
        for (top, (label, value)) in (44..).step_by(ROW as usize).zip(bars) {
            let end = LEFT + (value / longest * 350.0) as i32;
            area.draw(&Text::new(label.as_str(), (10, top + 4), FONT)).unwrap();
            area.draw(&Rectangle::new([(LEFT, top), (end, top + 20)], COLOURS[1].filled()))
                .unwrap();
            area.draw(&Text::new(format!("{value:.2}"), (end + 6, top + 4), FONT)).unwrap();
        }
    });
}

/// Lines from the origin of both axes.
pub(crate) fn lines(name: &str, x: &str, y: &str, lines: &[(&str, Vec<(f64, f64)>); 2]) {
    let points = lines.iter().flat_map(|(_, points)| points);
    let (right, top) = points.fold((0.0, 0.0), |(x, y), at| (at.0.max(x), at.1.max(y)));
    draw(name, (420, 300), |area| {
        let mut chart = ChartBuilder::on(area);
        chart.margin(16).x_label_area_size(44).y_label_area_size(44);
        let mut chart = chart.build_cartesian_2d(0.0..right, 0.0..top * 1.4).unwrap();
        let mut mesh = chart.configure_mesh();
        let whole = |value: &f64| format!("{value:.0}");
        mesh.disable_mesh().label_style(FONT).x_label_formatter(&whole).y_label_formatter(&whole);
        mesh.x_labels(7).y_labels(6).x_desc(x).y_desc(y).draw().unwrap();
        for ((label, points), colour) in lines.iter().zip(COLOURS) {
            let line =
                LineSeries::new(points.clone(), colour.filled().stroke_width(2)).point_size(3);
            let sample =
                move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(2));
            chart.draw_series(line).unwrap().label(*label).legend(sample);
        }
        let mut legend = chart.configure_series_labels();
        legend.label_font(FONT).position(SeriesLabelPosition::UpperRight).draw().unwrap();
    });
}

fn draw(name: &str, size: (u32, u32), paint: impl FnOnce(&DrawingArea<SVGBackend<'_>, Shift>)) {
    let path = in_repository(&format!("docs/charts/{name}.svg"));
    let area = SVGBackend::new(&path, size).into_drawing_area();
    area.fill(&WHITE).unwrap();
    paint(&area);
    area.present().unwrap();
}
