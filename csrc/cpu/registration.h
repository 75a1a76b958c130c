// Enters the kernels of one translation unit into the table of registry.h.
#pragma once

#include "kernels/kernel.h"
#include "registry.h"

namespace chexp::CHEXP_TARGET {

// The entry of kernel K, for a back end that offers Backend<K, T>::run for a scalar T.
template <template <class, class> class Backend, class K>
constexpr Kernel table_entry(const char* header) {
  Kernel kernel{K::name, header, {}};
  const auto add = [&](Dtype dtype, auto entry) {
    using T = decltype(entry);
    kernel.versions[int(dtype)] = {Backend<K, T>::run, footprint_of<K, T>()};
  };
  if constexpr (K::takes_complex) add(Dtype::complex128, Complex<double>{0, 0});
  if constexpr (K::takes_complex && K::single) add(Dtype::complex64, Complex<float>{0, 0});
  if constexpr (K::takes_real) add(Dtype::float32, 0.0f), add(Dtype::float64, 0.0);
  return kernel;
}

template <template <class, class> class Backend, class... Kernels>
Registration register_kernels(KernelList<Kernels...>) {
  static const Kernel table[] = {table_entry<Backend, Kernels>(CHEXP_KERNELS)...};
  return Registration(CHEXP_TARGET_NAME, table, sizeof...(Kernels));
}

}  // namespace chexp::CHEXP_TARGET
