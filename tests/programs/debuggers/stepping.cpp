// A correct C++ program to step through.
struct Shape {
    int hits = 0;
    virtual ~Shape() {}
    virtual int area() = 0;
    int count() { return ++hits; }
};
struct Square : Shape {
    int side;
    Square(int side) : side(side) {}
    int area() override
    {
        count();
        return side * side;
    }
};
struct Line : Shape {
    int area() override { return count(); }
};

__attribute__((noinline)) static Shape *make(int i)
{
    if (i % 3)
        return new Square(i);
    return new Line;
}

__attribute__((noinline)) static int sum(int *values, int count)
{
    int total = 0;
    for (int i = 0; i < count; i++)
        total += values[i]; // add
    return total;
}

int main()
{
    int *values = new int[8]();
    for (int round = 0; round < 60; round++) {
        Shape *shape = make(round); // top
        values[round % 3] = shape->area();
        values[3] += shape->hits;
        values[4] = sum(values, 3) & shape->area();
        delete shape;
    }
    delete[] values;
}
