// What compilers make of switches, computed gotos, exceptions, vectors and realigned frames.
#include <alloca.h>
#include <csetjmp>
#include <cstdio>
#include <map>
#include <memory>
#include <stdexcept>
#include <string>
#include <vector>

#define APART __attribute__((noinline))

APART static long dispatch(const std::vector<int> &codes, long *cells)
{
    long sum = 0;
    for (int code : codes) {
        switch (code % 9) {
        case 0: sum += cells[0]; [[fallthrough]];
        case 1: cells[1] ^= sum; [[fallthrough]];
        case 2: sum += cells[2]; break;
        case 3: cells[3] += code; [[fallthrough]];
        case 4: sum -= cells[3]; break;
        case 5: cells[0]++; [[fallthrough]];
        case 6: sum ^= cells[1]; break;
        case 7: break;
        default: sum++;
        }
    }
    return sum;
}

APART static long threaded(const int *code, long *cells)
{
    static const int offsets[] = {0, int((char *)&&twice - (char *)&&add),
                                  int((char *)&&once - (char *)&&add),
                                  int((char *)&&done - (char *)&&add)};
#define NEXT goto *((char *)&&add + offsets[*code++])
    NEXT;
add:
    cells[0] += cells[1];
    NEXT;
twice:
    ++*cells;
once:
    cells[2] += *cells;
    NEXT;
done:
    return cells[0] + cells[2];
}

APART static void scale_some(float *out, const float *in, const int *keep, int count)
{
    for (int i = 0; i < count; i++)
        if (keep[i])
            out[i] = in[i] * 3;
}

APART static long realigned(const long *cells, int count)
{
    alignas(64) volatile long wide[8] = {cells[0]};
    volatile long *more = (long *)alloca(count * sizeof(long));
    for (int i = 0; i < count; i++)
        more[i] = cells[i] + wide[0];
    return more[count - 1];
}

struct Shape {
    virtual ~Shape() = default;
    virtual long area(long limit) const = 0;
};

struct Square : Shape {
    long side;
    explicit Square(long side) : side(side) {}
    long area(long limit) const override
    {
        if (side > limit)
            throw std::range_error("side " + std::to_string(side));
        return side * side;
    }
};

static std::jmp_buf escape;

APART static void leave(const long *cells)
{
    std::longjmp(escape, cells[1] % 5 + 6);
}

int main()
{
    std::vector<int> codes, keep;
    for (int i = 0; i < 1003; i++)
        codes.push_back(i * i % 31), keep.push_back(i % 3);
    std::vector<long> cells{1, 2, 3, 4};
    std::printf("%ld\n", dispatch(codes, cells.data()));
    std::printf("%ld\n", threaded(std::vector<int>{0, 1, 2, 1, 0, 3}.data(), cells.data()));
    std::printf("%ld\n", realigned(cells.data(), 4));

    std::vector<float> in(codes.begin(), codes.end()), out(in.size());
    scale_some(out.data(), in.data(), keep.data(), in.size());
    std::map<std::string, long> totals;
    for (float value : out) {
        try {
            std::unique_ptr<Shape> shape(new Square(value));
            totals["area"] += shape->area(60);
        } catch (const std::exception &error) {
            totals[error.what()]++;
        }
    }
    for (const auto &[name, total] : totals)
        std::printf("%s %ld\n", name.c_str(), total);
    if (!setjmp(escape))
        leave(cells.data());
    delete new (std::nothrow) long;
}
