// The Python module. It neither includes nor links torch.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "cpu/interrupt.h"
#include "cpu/lane_layout.h"
#include "cpu/memory.h"
#include "cpu/threads.h"
#include "describe.h"
#include "python_tensor.h"
#include "registry.h"

namespace py = pybind11;

namespace chexp {
namespace {

const Version& find_version(const std::string& target, const std::string& name, unsigned dtype,
                            int n) {
  const Kernel& kernel = find_kernel(target, name);
  if (dtype >= std::size(kernel.versions) || !kernel.versions[dtype].run || n < 1 ||
      n > (target == "cuda" ? max_cuda_size : max_cpu_size)) {
    throw std::invalid_argument("torch_chexp: kernel '" + name +
                                "' does not take this dtype or size");
  }
  return kernel.versions[dtype];
}

// (device, stream, address of the workspace, its bytes), or nothing for the CPU.
Placement placement_from(const py::tuple& fields) {
  if (fields.empty()) return {};
  return {fields[0].cast<int>(), reinterpret_cast<void*>(fields[1].cast<uintptr_t>()),
          reinterpret_cast<char*>(fields[2].cast<uintptr_t>()), fields[3].cast<int64_t>(), nullptr};
}

// The bytes are read where they lie.
const Program* program_from(py::handle code) {
  if (code.is_none()) return nullptr;
  const auto bytes = code.cast<std::string_view>();
  const auto* program = reinterpret_cast<const Program*>(bytes.data());
  if (bytes.size() < sizeof(Program) || bytes.size() != program->bytes()) {
    throw std::invalid_argument("torch_chexp: a program has the wrong size");
  }
  return program;
}

// (axes, sites, operands in lanes, program, margins), or nothing for a plain batch.
Lattice lattice_from(const py::tuple& fields) {
  if (fields.empty()) return {};
  Lattice lattice{fields[0].cast<int>(),
                  Sites(fields[1].cast<int>()),
                  fields[2].cast<unsigned>(),
                  program_from(fields[3]),
                  {}};
  const auto margins = fields[4].cast<py::tuple>();
  for (size_t k = 0; k < margins.size() && k < 2 * max_lattice_axes; ++k) {
    lattice.margins[k / 2][k % 2] = margins[k].cast<int>();
  }
  return lattice;
}

// How many sites a field in lanes has room for, which may be more than it has.
int64_t sites_in_lanes(const std::string& target, int real_bytes, int64_t fields,
                       const std::vector<int64_t>& extents, int sites) {
  const int width = vector_bytes_of(target) / real_bytes;
  const LaneLayout layout(width, fields, extents.data(), static_cast<int>(extents.size()),
                          Sites(sites));
  return layout.tiles * layout.tile_sites * width;
}

unsigned long main_thread = 0;  // the only one on which Python handles signals

// Runs Python's signal handlers, and says whether one has raised an exception.
bool signal_was_raised() {
  const py::gil_scoped_acquire acquire;
  return PyErr_CheckSignals() != 0;
}

void prepare_output(const Launch& launch, int operand, const TensorView& tensor) {
  if (!tensor.data) return;
  int64_t bytes = tensor.item_bytes;
  for (int axis = 0; axis < tensor.axes; ++axis) {
    if (tensor.strides[axis]) bytes *= tensor.shape[axis];
  }
  advise_huge_pages(tensor.data, bytes);
  if (launch.lattice_axes && !launch.operands[operand].in_lanes)
    populate_huge_pages(tensor.data, bytes);
}

void run(const std::string& target, const std::string& name, unsigned dtype,
         const py::tuple& inputs, const py::tuple& outputs, int option, int own_axes,
         const py::tuple& lattice, const py::tuple& where) {
  if (inputs.empty() || inputs.size() + outputs.size() > max_operands) {
    throw std::invalid_argument("torch_chexp: wrong number of operands");
  }
  TensorView tensors[max_operands];
  int count = 0;
  for (const py::handle tensor : inputs) python::read_input(tensors[count++], tensor);
  for (const py::handle tensor : outputs) python::read_output(tensors[count++], tensor);
  const Launch launch = describe(tensors, count, own_axes, lattice_from(lattice), option);
  const Version& version = find_version(target, name, dtype, launch.n);
  Placement placement = placement_from(where);
  if (launch.count == 0) return;

  const int first_output = static_cast<int>(inputs.size());
  Interrupt interrupt(signal_was_raised);
  if (PyThread_get_thread_ident() == main_thread) placement.interrupt = &interrupt;
  try {
    const py::gil_scoped_release release;
    for (int k = first_output; k < count && target != "cuda"; ++k)
      prepare_output(launch, k, tensors[k]);
    version.run(launch, placement);
  } catch (...) {
    if (interrupt.happened()) throw py::error_already_set();
    throw;
  }
}

void use_threads_at(uintptr_t count, uintptr_t parallel_for, uintptr_t openmp_team) {
  use_threads({reinterpret_cast<decltype(TorchThreads::count)>(count),
               reinterpret_cast<decltype(TorchThreads::parallel_for)>(parallel_for),
               reinterpret_cast<decltype(TorchThreads::openmp_team)>(openmp_team)});
}

}  // namespace
}  // namespace chexp

PYBIND11_MODULE(_C, module) {
  chexp::main_thread =
      py::module_::import("threading").attr("main_thread")().attr("ident").cast<unsigned long>();
  module.def("run", chexp::run);
  module.def("prepare_pages", [](uintptr_t address, size_t bytes) {
    chexp::advise_huge_pages(reinterpret_cast<void*>(address), bytes);
  });
  module.def("sites_in_lanes", chexp::sites_in_lanes);
  module.def("cuda_workspace_bytes", [](const std::string& name, unsigned dtype, int n) {
    return chexp::find_version("cuda", name, dtype, n).workspace_bytes(n);
  });
  py::register_exception<chexp::UnusableDevice>(module, "UnusableDevice", PyExc_RuntimeError);
  py::register_exception<chexp::OutOfDeviceMemory>(module, "OutOfDeviceMemory", PyExc_RuntimeError);
  module.def("use_dlpack", chexp::python::use_dlpack);
  module.def("cpu_targets", chexp::cpu_targets);
  module.def("use_threads", chexp::use_threads_at, py::kw_only(), py::arg("count"),
             py::arg("parallel_for"), py::arg("openmp_team"));
  module.attr("cuda_architectures") = CHEXP_CUDA_ARCHITECTURES;
  module.attr("max_axes") = chexp::max_axes;
  module.attr("max_cpu_size") = chexp::max_cpu_size;
  module.attr("max_cuda_size") = chexp::max_cuda_size;
  module.attr("max_cayley_hamilton_size") = chexp::max_cayley_hamilton_size;
}
