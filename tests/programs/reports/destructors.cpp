// Frees blocks through destructors. The marked lines are the ones that a report should show.
struct Simple {
    virtual ~Simple() = default;
    int value;
};

struct Owner {
    int *part = new int;
    int value;
    virtual ~Owner()
    {
        delete part; // free 3
    }
};

struct Outer {
    Owner member;
};

template <class T> static T *hidden(T *pointer)
{
    asm volatile("" : "+r"(pointer) : : "memory");
    return pointer;
}

int main()
{
    Simple *simple = hidden(new Simple);
    delete simple; // free 1
    hidden(simple)->value = 1;

    Owner *owner = hidden(new Owner);
    int *part = owner->part;
    delete owner; // free 2
    hidden(owner)->value = 2;
    *hidden(part) = 3;

    Outer *outer = hidden(new Outer);
    delete outer; // free 4
    hidden(outer)->member.value = 4;
}
