// Reads a torch.Tensor without including or linking torch: through DLPack's C exchange API where
// torch has it, and otherwise through its Python methods, which take several times as long.
#pragma once

#include <pybind11/pybind11.h>

#include <algorithm>
#include <cstring>

#include "describe.h"

namespace chexp::python {

namespace py = pybind11;

// The parts that we use of DLPack's binary interface, major version 1.
namespace dlpack {

struct Tensor {
  char* data;
  int32_t device_type, device_index, axes;
  uint8_t type_code, item_bits;
  uint16_t item_lanes;
  const int64_t *shape, *strides;
  uint64_t byte_offset;
};

struct Exchange {
  uint32_t major_version, minor_version;
  void *older_table, *owning_functions[3];
  int (*borrow)(void* object, Tensor* view);  // optional; 0 on success, or sets a Python error
};

inline const Exchange* exchange = nullptr;

}  // namespace dlpack

// A Python attribute, whose name is made only once.
class Member {
 public:
  explicit Member(const char* name) : name_(PyUnicode_InternFromString(name)) {}

  py::object of(py::handle object) const { return owned(PyObject_GetAttr(object.ptr(), name_)); }
  py::object called_on(py::handle object) const {
    return owned(PyObject_CallMethodNoArgs(object.ptr(), name_));
  }

 private:
  static py::object owned(PyObject* result) {
    if (!result) throw py::error_already_set();
    return py::reinterpret_steal<py::object>(result);
  }

  PyObject* name_;
};

inline void set_axes(TensorView& view, size_t axes) {
  if (axes > TensorView::capacity) throw std::invalid_argument("torch_chexp: too many axes");
  view.axes = static_cast<int>(axes);
}

inline void read_by_methods(TensorView& view, py::handle tensor) {
  static const Member data_ptr("data_ptr"), element_size("element_size"), shape("shape"),
      stride("stride");
  const py::tuple extents = shape.of(tensor), strides = stride.called_on(tensor);
  set_axes(view, extents.size());
  for (int axis = 0; axis < view.axes; ++axis) {
    view.shape[axis] = extents[axis].cast<int64_t>();
    view.strides[axis] = strides[axis].cast<int64_t>();
  }
  view.data = reinterpret_cast<char*>(data_ptr.called_on(tensor).cast<uintptr_t>());
  view.item_bytes = element_size.called_on(tensor).cast<int64_t>();
}

inline void read_by_dlpack(TensorView& view, py::handle tensor) {
  dlpack::Tensor borrowed;
  if (dlpack::exchange->borrow(tensor.ptr(), &borrowed) != 0) throw py::error_already_set();
  set_axes(view, borrowed.axes);
  std::copy_n(borrowed.shape, view.axes, view.shape);
  std::copy_n(borrowed.strides, view.axes, view.strides);
  view.data = borrowed.data ? borrowed.data + borrowed.byte_offset : nullptr;
  view.item_bytes = borrowed.item_bits / 8;
}

// Returns whether `capsule` holds a table that will be used.
inline bool use_dlpack(py::handle capsule) {
  constexpr const char* name = "dlpack_exchange_api";
  const auto* table = static_cast<const dlpack::Exchange*>(
      PyCapsule_IsValid(capsule.ptr(), name) ? PyCapsule_GetPointer(capsule.ptr(), name) : nullptr);
  dlpack::exchange = table && table->major_version == 1 && table->borrow ? table : nullptr;
  return dlpack::exchange;
}

// None or an empty tensor stands for an operand that is left out.
inline void read_output(TensorView& view, py::handle tensor) {
  view = {};
  if (tensor.is_none()) return;
  dlpack::exchange ? read_by_dlpack(view, tensor) : read_by_methods(view, tensor);
  if (std::count(view.shape, view.shape + view.axes, 0) > 0) {
    view.data = nullptr;
  } else if (!view.data) {
    throw std::invalid_argument(
        "torch_chexp: a tensor has no memory, since its storage was freed; restore that first");
  }
}

// A Python float, in the precision of the complex operand `first`.
inline void read_number(TensorView& view, py::handle number, const TensorView& first) {
  view = {};
  view.data = view.number, view.item_bytes = first.item_bytes / 2, view.is_number = true;
  const double wide = number.cast<double>();
  const auto narrow = static_cast<float>(wide);
  if (view.item_bytes == sizeof(double))
    std::memcpy(view.number, &wide, sizeof(wide));
  else
    std::memcpy(view.number, &narrow, sizeof(narrow));
}

inline void read_input(TensorView& view, py::handle tensor) {
  static const Member is_conj("is_conj"), is_neg("is_neg");
  read_output(view, tensor);
  if (tensor.is_none()) return;
  view.conjugate = is_conj.called_on(tensor).ptr() == Py_True;
  view.negate = is_neg.called_on(tensor).ptr() == Py_True;
}

}  // namespace chexp::python
