//! The extension `kfbank_rs._core`: arrays in, arrays out, and the choice of precision and CPU level.
//!
//! The Python layer checks arguments and documents the interface; see `_core.pyi`.

mod build;
mod detectors;
mod engine;
mod equations;
mod errors;
mod exposed;
mod fleet;
mod runner;
mod simulate;

#[pyo3::pymodule]
mod _core {
    #[pymodule_export]
    use super::build::cpu_levels;
    #[pymodule_export]
    use super::engine::Engine;
    #[pymodule_export]
    use super::fleet::filter_fleet;
    #[pymodule_export]
    use super::simulate::{iterate, propagate, tabulate};

    #[pymodule_init]
    fn init(module: &pyo3::Bound<pyo3::types::PyModule>) -> pyo3::PyResult<()> {
        super::detectors::add_to(module)
    }

    /// The core's source files, each with its path.
    #[pyo3::pyfunction]
    fn core_source() -> &'static [(&'static str, &'static str)] {
        include!(concat!(env!("OUT_DIR"), "/core_source.rs"))
    }

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
