#include "describe.h"

#include <algorithm>
#include <stdexcept>
#include <string>

namespace chexp {
namespace {

void require(bool condition, const char* what) {
  if (!condition) throw std::invalid_argument(std::string("torch_chexp: ") + what);
}

void describe_block(Operand& operand, const TensorView& tensor, int batch_axes, bool one_axis) {
  const int axes = static_cast<int>(tensor.shape.size());
  const auto extent = [&](int back) {
    return axes - back >= batch_axes ? tensor.shape[axes - back] : 1;
  };
  const auto stride = [&](int back) {
    return axes - back >= batch_axes ? tensor.strides[axes - back] * tensor.item_bytes : 0;
  };
  operand.data = tensor.data;
  operand.blocks = extent(3), operand.rows = extent(2), operand.columns = extent(1);
  operand.block_stride = stride(3), operand.row_stride = stride(2),
  operand.column_stride = stride(1);
  operand.conjugate = tensor.conjugate, operand.negate = tensor.negate;
  operand.plain = !tensor.conjugate && !tensor.negate &&
                  (operand.columns == 1 || operand.column_stride == tensor.item_bytes) &&
                  (operand.rows == 1 || operand.row_stride == operand.columns * tensor.item_bytes);
  operand.shared = std::all_of(operand.batch_strides, operand.batch_strides + max_axes,
                               [](int64_t step) { return step == 0; });
  operand.aligned = operand.plain && tensor.data &&
                    reinterpret_cast<uintptr_t>(tensor.data) % tensor.item_bytes == 0;
  operand.dense = operand.aligned && one_axis &&
                  operand.batch_strides[0] == operand.rows * operand.columns * tensor.item_bytes;
}

}  // namespace

Launch describe(const std::vector<TensorView>& tensors, int n, int batch_axes, int lattice_axes,
                int option) {
  require(!tensors.empty() && tensors.size() <= max_operands, "wrong number of operands");
  require(lattice_axes <= max_lattice_axes && lattice_axes <= batch_axes, "too many lattice axes");
  for (const TensorView& tensor : tensors) {
    const int own_axes = static_cast<int>(tensor.shape.size()) - batch_axes;
    if (!tensor.data && tensor.shape.empty()) continue;  // an output that is not wanted
    require(own_axes >= 0 && own_axes <= 3 &&
                std::equal(tensor.shape.begin(), tensor.shape.begin() + batch_axes,
                           tensors[0].shape.begin()),
            "operands differ in their batch shape");
  }

  Launch launch{};
  launch.count = 1;
  launch.n = n, launch.option = option, launch.lattice_axes = lattice_axes;
  launch.operand_count = static_cast<int>(tensors.size());
  for (int axis = 0; axis < batch_axes; ++axis) {
    const int64_t extent = tensors[0].shape[axis];
    const bool periodic = axis >= batch_axes - lattice_axes;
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
  for (int k = 0; k < launch.operand_count; ++k)
    describe_block(launch.operands[k], tensors[k], batch_axes, launch.axes == 1);
  return launch;
}

}  // namespace chexp
