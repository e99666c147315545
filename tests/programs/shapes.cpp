// Objects with vtables, reached through pointers to their base. Stops in `ready`.
#include <vector>

namespace geo {
struct Shape {
    virtual ~Shape() {}
};
struct Circle : Shape {
    double radius = 1;
    long *tag = nullptr;
};
} // namespace geo

std::vector<geo::Shape *> shapes;
long *tag;

extern "C" __attribute__((noinline)) void ready() { asm volatile(""); }

int main()
{
    tag = new long(1);
    shapes.reserve(4);
    shapes.push_back(new geo::Shape);
    for (int i = 0; i < 2; i++) {
        auto circle = new geo::Circle;
        circle->tag = i ? tag : nullptr;
        shapes.push_back(circle);
    }
    auto row = new geo::Circle[3];
    ready();
    delete[] row;
}
