// Enters the kernels of one translation unit into the table of registry.h.
#pragma once

#include "kernels/kernel.h"
#include "registry.h"

namespace chexp::CHEXP_TARGET {

// For a back end that offers Backend<K, T>::run for a kernel K and a scalar T.
template <template <class, class> class Backend, class K, class T, bool Exists>
constexpr Version version_of() {
  if constexpr (Exists)
    return {Backend<K, T>::run, footprint_of<K, T>()};
  else
    return {};
}

template <template <class, class> class Backend, class K>
constexpr Kernel table_entry(const char* header) {
  return {K::name,
          header,
          K::operand_names,
          K::option_names,
          {version_of<Backend, K, float, K::takes_real && K::single>(),
           version_of<Backend, K, double, K::takes_real>(),
           version_of<Backend, K, Complex<float>, K::takes_complex && K::single>(),
           version_of<Backend, K, Complex<double>, K::takes_complex>()}};
}

// This runs at import on every processor, also one that lacks the target's instructions. So the
// table must be a constant, which no code fills.
template <template <class, class> class Backend, class... Kernels>
Registration register_kernels(KernelList<Kernels...>) {
  static constexpr Kernel table[] = {table_entry<Backend, Kernels>(CHEXP_KERNELS)...};
  return Registration(CHEXP_TARGET_NAME, table, sizeof...(Kernels));
}

}  // namespace chexp::CHEXP_TARGET
