// What a kernel needs from XLA: its buffers and its threads.
// This uses the FFI's C interface, as the C++ one takes several times longer to compile.
#pragma once

#include <atomic>
#include <condition_variable>
#include <memory>
#include <mutex>
#include <new>

#include "matrix.h"
#include "xla/ffi/api/c_api.h"

// Scratch memory, aligned to cache lines and zeroed unless it is asked not to be.
class Scratch : public Matrix {
 public:
  Scratch(Index rows, Index columns) : Matrix{new (kAlignment) float[rows * columns](), columns} {}
  enum Uncleared { kUncleared };
  Scratch(Index rows, Index columns, Uncleared)
      : Matrix{new (kAlignment) float[rows * columns], columns} {}
  Scratch(const Scratch&) = delete;
  ~Scratch() { operator delete[](data, kAlignment); }

 private:
  static constexpr std::align_val_t kAlignment{64};
};

// One invocation of a kernel. Python has checked the shapes and types.
class Call {
 public:
  explicit Call(XLA_FFI_CallFrame* frame) : frame_(frame) {}

  // An optional operand that was left out arrives empty, and reads as null.
  template <class T = float>
  T* input(int index) const { return static_cast<T*>(data(frame_->args.args[index])); }
  float* output(int index) const { return static_cast<float*>(data(frame_->rets.rets[index])); }
  Index inputs() const { return frame_->args.size; }
  Index size(int input, int axis) const {
    return static_cast<XLA_FFI_Buffer*>(frame_->args.args[input])->dims[axis];
  }
  Index output_size(int output, int axis) const {
    return static_cast<XLA_FFI_Buffer*>(frame_->rets.rets[output])->dims[axis];
  }

  // Runs body(0) ... body(count - 1) on XLA's threads. The caller works too, and waits only for
  // tasks that have begun, so a pool that is busy with other devices cannot deadlock it.
  template <class Body>
  void parallel(Index count, Body body) const {
    run(count, &body, [](void* erased, Index task) { (*static_cast<Body*>(erased))(task); });
  }

 private:
  struct Job {
    Index count;
    void* body;
    void (*invoke)(void*, Index);
    std::atomic<Index> claimed{0}, finished{0};
    std::atomic<bool> out_of_memory{false};
    std::mutex mutex;
    std::condition_variable done;

    void work() {
      for (Index task; (task = claimed++) < count;) {
        try {
          invoke(body, task);
        } catch (const std::bad_alloc&) {
          out_of_memory = true;
        }
        if (++finished == count) {
          const std::lock_guard<std::mutex> lock(mutex);
          done.notify_one();
        }
      }
    }

    // Polls for some microseconds, then sleeps: on a busy machine a helper may have lost its core.
    void wait() {
      for (int poll = 0; poll < 50000; ++poll)
        if (finished == count) return;
      std::unique_lock<std::mutex> lock(mutex);
      done.wait(lock, [this] { return finished == count; });
    }
  };

  static void* data(void* erased) {
    const auto* buffer = static_cast<XLA_FFI_Buffer*>(erased);
    for (Index axis = 0; axis < buffer->rank; ++axis)
      if (buffer->dims[axis] == 0) return nullptr;
    return buffer->data;
  }

  static void help(void* erased) {
    const auto* job = static_cast<std::shared_ptr<Job>*>(erased);
    (*job)->work();
    delete job;
  }

  // Without a thread pool these calls fail, and the caller does all the work.
  bool succeeded(XLA_FFI_Error* error) const {
    XLA_FFI_Error_Destroy_Args args{XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, nullptr, error};
    if (error) frame_->api->XLA_FFI_Error_Destroy(&args);
    return !error;
  }

  void run(Index count, void* body, void (*invoke)(void*, Index)) const {
    const std::shared_ptr<Job> job(new Job{count, body, invoke});
    Index threads = 1;
    XLA_FFI_ThreadPool_NumThreads_Args pool{XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE, nullptr,
                                            frame_->ctx, &threads};
    if (!succeeded(frame_->api->XLA_FFI_ThreadPool_NumThreads(&pool))) threads = 1;
    for (Index helper = 1; helper < lesser(threads, count); ++helper) {
      auto* share = new std::shared_ptr<Job>(job);
      XLA_FFI_ThreadPool_Schedule_Args task{XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, nullptr,
                                            frame_->ctx, help, share};
      if (!succeeded(frame_->api->XLA_FFI_ThreadPool_Schedule(&task))) delete share;
    }
    job->work();
    job->wait();
    if (job->out_of_memory) throw std::bad_alloc();
  }

  XLA_FFI_CallFrame* frame_;
};

// Adds rows 1, 2, ... to row 0. Tasks sum into a row each, and shapes alone decide what a task is,
// so results are the same bit for bit whichever thread ran what.
inline void sum_rows(Matrix parts, Index rows, Index columns) {
  for (Index row = 1; row < rows; ++row)
    for (Index c = 0; c < columns; c += kLanes)
      store(parts.at(0, c), load(parts.at(0, c)) + load(parts.at(row, c)));
}

inline XLA_FFI_Error* handle(XLA_FFI_CallFrame* frame, void (*kernel)(Call)) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    auto* metadata =
        reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                             XLA_FFI_API_MINOR};
    metadata->traits = 0;
    metadata->state_type_id = XLA_FFI_UNKNOWN_TYPE_ID;
    return nullptr;
  }
  try {
    kernel(Call(frame));
    return nullptr;
  } catch (const std::bad_alloc&) {
    XLA_FFI_Error_Create_Args error{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr,
                                    "out of memory in a fused kernel",
                                    XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
    return frame->api->XLA_FFI_Error_Create(&error);
  }
}

#define EXPORT_KERNEL(kernel)                                                     \
  extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* pear_##kernel( \
      XLA_FFI_CallFrame* frame) {                                                 \
    return handle(frame, kernel);                                                 \
  }
