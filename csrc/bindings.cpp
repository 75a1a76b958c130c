// The Python module. It knows nothing of torch: _runtime/native.py passes addresses and strides.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "cpu/memory.h"
#include "cpu/threads.h"
#include "describe.h"
#include "registry.h"

namespace py = pybind11;

namespace chexp {
namespace {

std::vector<int64_t> integers(py::handle tuple) {
  const auto items = py::reinterpret_borrow<py::tuple>(tuple);
  std::vector<int64_t> values(items.size());
  for (size_t k = 0; k < values.size(); ++k) values[k] = items[k].cast<int64_t>();
  return values;
}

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
          reinterpret_cast<char*>(fields[2].cast<uintptr_t>()), fields[3].cast<int64_t>()};
}

// An operand is (address, item size, shape, strides, is_conj, is_neg). Outputs come last.
void run(const std::string& target, const std::string& name, unsigned dtype, int n, int batch_axes,
         int lattice_axes, int option, const py::list& operands, size_t outputs,
         const py::tuple& where) {
  const Version& version = find_version(target, name, dtype, n);
  const Placement placement = placement_from(where);
  const bool cuda = target == "cuda";
  std::vector<TensorView> tensors;
  tensors.reserve(operands.size());
  for (const py::handle operand : operands) {
    const auto fields = py::reinterpret_borrow<py::tuple>(operand);
    tensors.push_back({reinterpret_cast<char*>(fields[0].cast<uintptr_t>()),
                       fields[1].cast<int64_t>(), integers(fields[2]), integers(fields[3]),
                       fields[4].cast<bool>(), fields[5].cast<bool>()});
  }
  const Launch launch = describe(tensors, n, batch_axes, lattice_axes, option);
  if (launch.count == 0) return;

  const py::gil_scoped_release release;
  for (size_t k = tensors.size() - outputs; k < tensors.size() && !cuda; ++k) {
    int64_t bytes = tensors[k].item_bytes;
    for (const int64_t extent : tensors[k].shape) bytes *= extent;
    advise_huge_pages(tensors[k].data, bytes);
  }
  version.run(launch, placement);
}

void use_threads_at(uintptr_t count, uintptr_t parallel_for, uintptr_t openmp_team) {
  use_threads({reinterpret_cast<decltype(TorchThreads::count)>(count),
               reinterpret_cast<decltype(TorchThreads::parallel_for)>(parallel_for),
               reinterpret_cast<decltype(TorchThreads::openmp_team)>(openmp_team)});
}

}  // namespace
}  // namespace chexp

PYBIND11_MODULE(_C, module) {
  module.def("run", chexp::run);
  module.def("cuda_workspace_bytes", [](const std::string& name, unsigned dtype, int n) {
    return chexp::find_version("cuda", name, dtype, n).workspace_bytes(n);
  });
  py::register_exception<chexp::UnusableDevice>(module, "UnusableDevice", PyExc_RuntimeError);
  py::register_exception<chexp::OutOfDeviceMemory>(module, "OutOfDeviceMemory", PyExc_RuntimeError);
  module.def("cpu_targets", chexp::cpu_targets);
  module.def("use_threads", chexp::use_threads_at, py::kw_only(), py::arg("count"),
             py::arg("parallel_for"), py::arg("openmp_team"));
  module.attr("cuda_architectures") = CHEXP_CUDA_ARCHITECTURES;
  module.attr("max_axes") = chexp::max_axes;
  module.attr("max_cpu_size") = chexp::max_cpu_size;
  module.attr("max_cuda_size") = chexp::max_cuda_size;
  module.attr("max_cayley_hamilton_size") = chexp::max_cayley_hamilton_size;
}
