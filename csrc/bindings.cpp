// The Python module. It neither includes nor links torch.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "cpu/caches.h"
#include "cpu/interrupt.h"
#include "cpu/lattice/lane_layout.h"
#include "cpu/memory.h"
#include "cpu/threads.h"
#include "cuda/launcher.h"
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
      (n > max_cpu_size && !kernel.versions[dtype].on_gpu.by_index)) {
    throw std::invalid_argument("torch_chexp: kernel '" + name +
                                "' does not take this dtype or size");
  }
  return kernel.versions[dtype];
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

// How many sites a field in lanes has memory for, which may be more than it has.
int64_t sites_in_lanes(const std::string& target, int real_bytes, int64_t fields,
                       const std::vector<int64_t>& extents, int sites, bool for_program) {
  const int width = vector_bytes_of(target) / real_bytes;
  const LaneLayout layout(width, fields, extents.data(), static_cast<int>(extents.size()),
                          Sites(sites), for_program);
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

// Fills `tensors`, with the inputs first.
Launch read_launch(TensorView (&tensors)[max_operands], const py::tuple& inputs,
                   const py::tuple& outputs, int options, int own_axes, const py::tuple& lattice) {
  if (inputs.empty() || inputs.size() + outputs.size() > max_operands) {
    throw std::invalid_argument("torch_chexp: wrong number of operands");
  }
  int count = 0;
  for (const py::handle input : inputs) {
    if (count && !lattice.empty() && PyFloat_Check(input.ptr()))
      python::read_number(tensors[count++], input, tensors[0]);
    else
      python::read_input(tensors[count++], input);
  }
  for (const py::handle tensor : outputs) python::read_output(tensors[count++], tensor);
  Launch launch = describe(tensors, count, own_axes, lattice_from(lattice), options);
  launch.first_output = static_cast<int>(inputs.size());
  return launch;
}

void run_on_cpu(const std::string& target, const std::string& name, unsigned dtype,
                const py::tuple& inputs, const py::tuple& outputs, int options, int own_axes,
                const py::tuple& lattice) {
  TensorView tensors[max_operands];
  const Launch launch = read_launch(tensors, inputs, outputs, options, own_axes, lattice);
  const Version& version = find_version(target, name, dtype, launch.n);
  if (launch.count == 0) return;

  Interrupt interrupt(signal_was_raised);
  const bool handles_signals = PyThread_get_thread_ident() == main_thread;
  try {
    const py::gil_scoped_release release;
    for (int k = launch.first_output; k < launch.operand_count; ++k)
      prepare_output(launch, k, tensors[k]);
    version.run(launch, handles_signals ? &interrupt : nullptr);
  } catch (...) {
    if (interrupt.happened()) throw py::error_already_set();
    throw;
  }
}

void run_on_gpu(const Launcher& launcher, const py::tuple& inputs, const py::tuple& outputs,
                int options, int own_axes, const py::tuple& lattice, uintptr_t stream,
                uintptr_t workspace, int64_t workspace_bytes) {
  TensorView tensors[max_operands];
  const Launch launch = read_launch(tensors, inputs, outputs, options, own_axes, lattice);
  if (launch.count == 0) return;
  const py::gil_scoped_release release;
  launcher.run(launch, {reinterpret_cast<void*>(stream), reinterpret_cast<char*>(workspace),
                        workspace_bytes});
}

// As FormulaTraits in cuda/formula.cuh.
Footprint footprint_of_formula(unsigned dtype, int n) {
  Footprint found = find_version(cpu_targets().at(0), "path_sums", dtype, n).on_gpu;
  found.programmed = false, found.max_fixed = n;
  return found;
}

// `functions` are the addresses of those in a Driver.
Launcher make_launcher(const std::string& name, unsigned dtype, int n,
                       const std::array<uintptr_t, 4>& functions, uintptr_t context,
                       uintptr_t function) {
  const Driver driver{reinterpret_cast<decltype(Driver::current_context)>(functions[0]),
                      reinterpret_cast<decltype(Driver::push_context)>(functions[1]),
                      reinterpret_cast<decltype(Driver::pop_context)>(functions[2]),
                      reinterpret_cast<decltype(Driver::launch_kernel)>(functions[3])};
  const Footprint footprint = name == "formula"
                                  ? footprint_of_formula(dtype, n)
                                  : find_version(cpu_targets().at(0), name, dtype, n).on_gpu;
  return {footprint, n, driver, reinterpret_cast<void*>(context),
          reinterpret_cast<void*>(function)};
}

// (name, header, dtype, the largest size, the largest in registers) of each version for the GPU.
py::list gpu_kernels() {
  py::list rows;
  for (const Kernel* kernel : all_kernels()) {
    for (size_t dtype = 0; dtype < std::size(kernel->versions); ++dtype) {
      const Footprint& found = kernel->versions[dtype].on_gpu;
      if (!found.max_size) continue;
      rows.append(
          py::make_tuple(kernel->name, kernel->header, dtype, found.max_size, found.max_fixed));
    }
  }
  return rows;
}

// By each kernel's name, those of its operands and of its options, as C++ lists them.
py::dict kernel_parameters() {
  py::dict found;
  for (const Kernel* kernel : all_kernels()) {
    found[kernel->name] = py::make_tuple(kernel->operand_names, kernel->option_names);
  }
  return found;
}

// From each kernel's names of inputs, outputs and options, and values by name: the arguments of
// `run`. In Python this would be a tenth of a small call's time.
py::tuple in_order(const py::dict& parameters, const py::str& kernel, const py::dict& named) {
  const py::tuple names = parameters[kernel];
  size_t used = 0;
  const auto values_of = [&](const py::list& some) {
    py::tuple values(some.size());
    for (size_t k = 0; k < some.size(); ++k) {
      PyObject* value = PyDict_GetItem(named.ptr(), PyList_GET_ITEM(some.ptr(), k));
      used += value != nullptr;
      PyTuple_SET_ITEM(values.ptr(), k, Py_NewRef(value ? value : Py_None));
    }
    return values;
  };
  int options = 0, bit = 0;
  for (const py::handle value : values_of(names[2])) {
    options |= (value.is_none() ? 0 : value.cast<int>()) << bit++;
  }
  const py::tuple inputs = values_of(names[0]), outputs = values_of(names[1]);
  if (used != named.size()) {
    throw py::type_error(
        py::str("torch_chexp: {} takes {}, and not {}").format(kernel, names, py::list(named)));
  }
  return py::make_tuple(inputs, outputs, options);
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
  module.def("run", chexp::run_on_cpu);
  module.def("prepare_pages", [](uintptr_t address, size_t bytes) {
    chexp::advise_huge_pages(reinterpret_cast<void*>(address), bytes);
  });
  module.def("sites_in_lanes", chexp::sites_in_lanes);
  module.def("assume_caches", [](int64_t second_level, int64_t third_level) {
    const chexp::Caches former = chexp::assume_caches({second_level, third_level});
    return std::pair(former.second_level, former.third_level);
  });
  module.def("gpu_kernels", chexp::gpu_kernels);
  module.def("kernel_parameters", chexp::kernel_parameters);
  module.def("in_order", chexp::in_order);
  py::class_<chexp::Launcher>(module, "Launcher", py::module_local())
      .def(py::init(&chexp::make_launcher))
      .def_property_readonly("workspace_bytes", &chexp::Launcher::workspace_bytes)
      .def_property_readonly("shared_bytes", &chexp::Launcher::shared_bytes)
      .def("run", chexp::run_on_gpu);
  py::register_exception<chexp::DriverFailure>(module, "DriverFailure", PyExc_RuntimeError);
  module.def("use_dlpack", chexp::python::use_dlpack);
  module.def("cpu_targets", chexp::cpu_targets);
  module.def("use_threads", chexp::use_threads_at, py::kw_only(), py::arg("count"),
             py::arg("parallel_for"), py::arg("openmp_team"));
  using chexp::Sites;
  module.attr("sites") = std::map<std::string, int>{{"all", int(Sites::all)},
                                                    {"paired", int(Sites::paired)},
                                                    {"even", int(Sites::even)},
                                                    {"odd", int(Sites::odd)}};
  module.attr("max_axes") = chexp::max_axes;
  module.attr("max_cpu_size") = chexp::max_cpu_size;
  module.attr("max_cuda_size") = chexp::max_cuda_size;
  module.attr("max_cayley_hamilton_size") = chexp::max_cayley_hamilton_size;
}
