#include "describe.h"

#include <algorithm>
#include <climits>
#include <stdexcept>
#include <string>

namespace chexp {
namespace {

void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(std::string("torch_chexp: ") + what);
}

void describe_block(Operand& operand, const TensorView& tensor, int batch_axes, bool one_axis) {
  const int axes = tensor.axes;
  const auto extent = [&](int back) {
    return axes - back >= batch_axes ? tensor.shape[axes - back] : 1;
  };
  const auto stride = [&](int back) {
    return axes - back >= batch_axes ? tensor.strides[axes - back] * tensor.item_bytes : 0;
  };
  operand.data = tensor.data, operand.item_bytes = tensor.item_bytes;
  operand.blocks = extent(3), operand.rows = extent(2), operand.columns = extent(1);
  operand.block_stride = stride(3), operand.row_stride = stride(2),
  operand.column_stride = stride(1);
  operand.conjugate = tensor.conjugate, operand.negate = tensor.negate;
  operand.plain = !tensor.conjugate && !tensor.negate &&
                  (operand.columns == 1 || operand.column_stride == tensor.item_bytes) &&
                  (operand.rows == 1 || operand.row_stride == operand.columns * tensor.item_bytes);
  const int64_t pitch = operand.columns > 1 ? operand.column_stride
                        : operand.rows > 1  ? operand.row_stride
                                            : tensor.item_bytes;
  const bool is_even = operand.rows == 1 || operand.row_stride == operand.columns * pitch;
  operand.pitch = is_even ? pitch : 0;
  operand.is_number = tensor.is_number;
  std::copy_n(tensor.number, sizeof(tensor.number), operand.number);
  operand.shared = std::all_of(operand.batch_strides, operand.batch_strides + max_axes,
                               [](int64_t step) { return step == 0; });
  operand.aligned = operand.plain && tensor.data &&
                    reinterpret_cast<uintptr_t>(tensor.data) % tensor.item_bytes == 0;
  int64_t span = 0;
  for (int axis = 0; axis < axes; ++axis) span += (tensor.shape[axis] - 1) * tensor.strides[axis];
  operand.compact = operand.plain && span <= INT_MAX;
  operand.dense = operand.aligned && one_axis &&
                  operand.batch_strides[0] == operand.rows * operand.columns * tensor.item_bytes;
}

}  // namespace

Launch describe(const TensorView* tensors, int count, int own_axes, Lattice lattice, int options) {
  const TensorView& first = tensors[0];
  const int batch_axes = first.axes - own_axes, lattice_axes = lattice.axes;
  require(own_axes > 0 && batch_axes >= 0, "the first operand has too few axes");
  require(lattice_axes <= max_lattice_axes && lattice_axes <= batch_axes, "too many lattice axes");
  for (int k = 0; k < count; ++k) {
    const TensorView& tensor = tensors[k];
    if ((!tensor.data || tensor.is_number) && tensor.axes == 0) continue;
    require(tensor.axes >= batch_axes && tensor.axes <= batch_axes + TensorView::max_own_axes &&
                std::equal(first.shape, first.shape + batch_axes, tensor.shape),
            "operands differ in their batch shape");
  }

  Launch launch{};
  launch.count = 1;
  launch.n = static_cast<int>(std::min<int64_t>(first.shape[first.axes - 1], INT_MAX));
  launch.options = options, launch.lattice_axes = lattice_axes, launch.operand_count = count;
  launch.sites = lattice.sites, launch.program = lattice.program;
  for (int mu = 0; mu < lattice_axes; ++mu) std::copy_n(lattice.margins[mu], 2, launch.margins[mu]);
  for (int axis = 0; axis < batch_axes; ++axis) {
    const int64_t extent = first.shape[axis];
    const bool periodic = axis >= batch_axes - lattice_axes;
    require(!periodic || lattice.sites == Sites::all || extent % 2 == 0, "an extent is odd");
    launch.count *= extent;
    if (extent == 1 && !periodic) continue;
    const auto stride = [&](int k) { return tensors[k].strides[axis] * tensors[k].item_bytes; };
    bool merge = !periodic && launch.axes > 0;
    for (int k = 0; merge && k < launch.operand_count; ++k) {
      merge = !tensors[k].data ||
              launch.operands[k].batch_strides[launch.axes - 1] == extent * stride(k);
    }
    if (!merge) {
      require(launch.axes < max_axes, "too many batch axes");
      launch.extents[launch.axes++] = 1;
    }
    launch.extents[launch.axes - 1] *= extent;
    for (int k = 0; k < launch.operand_count; ++k) {
      launch.operands[k].batch_strides[launch.axes - 1] = tensors[k].data ? stride(k) : 0;
    }
  }
  if (launch.axes == 0) launch.extents[launch.axes++] = 1;
  for (int k = 0; k < launch.operand_count; ++k) {
    describe_block(launch.operands[k], tensors[k], batch_axes, launch.axes == 1);
    launch.operands[k].in_lanes = lattice.in_lanes >> k & 1;
  }
  return launch;
}

}  // namespace chexp
